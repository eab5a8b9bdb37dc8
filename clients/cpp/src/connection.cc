#include "connection.h"

#include <chrono>
#include <cstdlib>
#include <fstream>
#include <random>
#include <sstream>

namespace fawac {
namespace {

constexpr size_t kLongestId = 128;

std::string ReadFile(const std::string& path) {
  if (path.empty()) return "";
  std::ifstream file(path);
  if (!file) throw Error(grpc::INVALID_ARGUMENT, "Cannot read " + path + ". Check its path.");
  std::ostringstream text;
  text << file.rdbuf();
  return text.str();
}

void ReadVariable(const char* name, std::string* value) {
  const char* found = std::getenv(name);
  if (found && *found) *value = found;
}

}  // namespace

Server Server::FromEnvironment() {
  Server server;
  ReadVariable("FAWAC_SERVER", &server.address);
  ReadVariable("FAWAC_TOKEN", &server.token);
  ReadVariable("FAWAC_TLS_CA", &server.tls_ca);
  ReadVariable("FAWAC_TLS_CLIENT_CERT", &server.tls_cert);
  ReadVariable("FAWAC_TLS_CLIENT_KEY", &server.tls_key);
  return server;
}

std::shared_ptr<grpc::Channel> OpenChannel(const Server& server) {
  if (server.tls_cert.empty() != server.tls_key.empty() ||
      (server.tls_ca.empty() && !server.tls_cert.empty())) {
    throw Error(grpc::INVALID_ARGUMENT, "For mutual TLS, give tls_ca, tls_cert and tls_key.");
  }
  for (const char each : server.token) {
    // gRPC would abort the program at such a header.
    if (each <= ' ' || each > '~') {
      throw Error(grpc::INVALID_ARGUMENT, "A token is plain ASCII, with no space or line end.");
    }
  }

  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 250);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // So that a cable that is pulled is noticed.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 5000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 2000);
  auto credentials = grpc::InsecureChannelCredentials();
  if (!server.tls_ca.empty()) {
    credentials = grpc::SslCredentials(
        {ReadFile(server.tls_ca), ReadFile(server.tls_key), ReadFile(server.tls_cert)});
  }
  return grpc::CreateCustomChannel(server.address, credentials, arguments);
}

void Reconnect(grpc::Channel& channel, std::chrono::microseconds time) {
  channel.WaitForConnected(std::chrono::system_clock::now() + time);
}

void AddToken(const Server& server, grpc::ClientContext* context) {
  if (!server.token.empty()) context->AddMetadata("authorization", "Bearer " + server.token);
}

void CheckRobotId(const std::string& robot_id) {
  if (robot_id.size() > kLongestId || robot_id.find('\0') != std::string::npos) {
    throw Error(grpc::INVALID_ARGUMENT, "robot_id may have at most 128 bytes, none of them NUL.");
  }
}

uint64_t RandomNumber() {
  std::random_device device;
  return (static_cast<uint64_t>(device()) << 32) | device();
}

std::string NewEpisodeId() {
  std::ostringstream id;
  id << std::hex << RandomNumber() << RandomNumber();
  return id.str();
}

double UnixTime() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

}  // namespace fawac
