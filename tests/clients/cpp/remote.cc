// Drives a Client from lines of standard input: `act` or `end`, a reward, a cost, and for `act` an
// observation of three and an own action of one. It prints a line for each.
#include <iostream>
#include <string>

#include "fawac/client.h"

float Read() {
  std::string word;
  std::cin >> word;
  return std::stof(word);
}

int main(int, char** argv) {
  const std::string fallback = argv[1];
  fawac::ClientOptions options;
  options.server = fawac::Server::FromEnvironment();
  options.robot_id = "r";
  options.deadline = std::chrono::seconds(3);
  options.falls_back_on_own_action = fallback == "own";
  if (fallback == "fixed") options.fallback_action = {{-0.5f}};
  if (fallback == "long") options.fallback_action = {{0, 0}};
  fawac::Client client(options);

  for (std::string command; std::cin >> command; std::cout << std::endl) {
    fawac::Result last;
    last.reward = Read();
    last.cost = Read();
    try {
      if (command == "end") {
        std::cout << client.EndEpisode(last);
        continue;
      }
      const std::vector<float> observation = {Read(), Read(), Read()};
      const fawac::Decision decision = client.Act(observation, last, {Read()});
      std::cout << decision.action[0] << ' ' << decision.feasible << ' ' << !decision.error.empty();
      for (const std::string& kind : decision.alerts) std::cout << ' ' << kind;
    } catch (const fawac::Error& error) {
      std::cout << "error " << error.code();
    }
  }
}
