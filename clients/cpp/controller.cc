// A small controller. It reads one observation a line from standard input, as numbers apart by
// spaces, and prints "feasible V_c action..." for each.
//
//   controller HOST:PORT [POLICY]      with $FAWAC_TOKEN and $FAWAC_TLS_CA where the server asks
#include <grpcpp/grpcpp.h>

#include <chrono>
#include <cstdlib>
#include <fstream>
#include <iomanip>
#include <iostream>
#include <sstream>
#include <string>

#include "fawac/v1/policy.grpc.pb.h"

namespace {

constexpr std::chrono::seconds kDeadline(1);

std::shared_ptr<grpc::Channel> Connect(const std::string& address) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 250);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  auto credentials = grpc::InsecureChannelCredentials();
  if (const char* ca = std::getenv("FAWAC_TLS_CA")) {
    std::ostringstream roots;
    roots << std::ifstream(ca).rdbuf();
    credentials = grpc::SslCredentials({roots.str(), "", ""});
  }
  return grpc::CreateCustomChannel(address, credentials, arguments);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 2 || argc > 3) {
    std::cerr << "usage: controller HOST:PORT [POLICY] < observations\n";
    return 2;
  }
  auto stub = fawac::v1::PolicyService::NewStub(Connect(argv[1]));
  fawac::v1::GetActionRequest request;
  request.set_robot_id("cpp-controller");
  request.set_policy(argc == 3 ? argv[2] : "");

  for (std::string line; std::getline(std::cin, line);) {
    request.clear_observation();
    std::istringstream numbers(line);
    for (float value; numbers >> value;) request.add_observation(value);

    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kDeadline);
    if (const char* token = std::getenv("FAWAC_TOKEN")) {
      context.AddMetadata("authorization", std::string("Bearer ") + token);
    }
    fawac::v1::GetActionResponse response;
    const grpc::Status status = stub->GetAction(&context, request, &response);
    if (!status.ok()) {  // A real robot brakes here: no answer is never a safe one.
      std::cerr << "error " << status.error_code() << ": " << status.error_message() << '\n';
      return 2;
    }
    std::cout << std::setprecision(9) << response.feasible() << ' ' << response.cost_value();
    for (float value : response.action()) std::cout << ' ' << value;
    std::cout << std::endl;
  }
}
