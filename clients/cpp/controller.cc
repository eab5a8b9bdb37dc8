// A small controller. It reads one observation a line from standard input, as numbers apart by
// spaces, and prints "feasible V_c action..." for each.
//
//   controller HOST:PORT [POLICY]      with $FAWAC_TOKEN and $FAWAC_TLS_CA where the server asks
#include <iomanip>
#include <iostream>
#include <sstream>
#include <string>
#include <vector>

#include "fawac/client.h"

int main(int argc, char** argv) try {
  if (argc < 2 || argc > 3) {
    std::cerr << "usage: controller HOST:PORT [POLICY] < observations\n";
    return 2;
  }
  fawac::ClientOptions options;
  options.server = fawac::Server::FromEnvironment();
  options.server.address = argv[1];
  options.robot_id = "cpp-controller";
  options.policy = argc == 3 ? argv[2] : "";
  fawac::Client client(options);  // A real robot also sets a fallback, and reports its costs.

  for (std::string line; std::getline(std::cin, line);) {
    std::vector<float> observation;
    std::istringstream numbers(line);
    for (float value; numbers >> value;) observation.push_back(value);

    const fawac::Decision decision = client.Act(observation);
    std::cout << std::setprecision(9) << decision.feasible << ' ' << decision.cost_value;
    for (float value : decision.action) std::cout << ' ' << value;
    std::cout << std::endl;
  }
  client.EndEpisode();
} catch (const fawac::Error& error) {
  std::cerr << "error " << error.code() << ": " << error.what() << '\n';
  return 2;
}
