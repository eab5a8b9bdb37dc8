// What both clients need to call a server.
#ifndef FAWAC_CONNECTION_H_
#define FAWAC_CONNECTION_H_

#include <grpcpp/grpcpp.h>

#include <chrono>
#include <memory>
#include <string>

#include "fawac/server.h"

namespace fawac {

// Returns a channel that reconnects quickly. Throws Error if a certificate cannot be read.
std::shared_ptr<grpc::Channel> OpenChannel(const Server& server);

// Waits at most this long for a connection. Unless a thread waits so, gRPC makes progress with one
// only every 5 seconds.
void Reconnect(grpc::Channel& channel, std::chrono::microseconds time);

void AddToken(const Server& server, grpc::ClientContext* context);

// Throws Error for an id that a server would refuse.
void CheckRobotId(const std::string& robot_id);

uint64_t RandomNumber();

// Returns an id that no other episode has.
std::string NewEpisodeId();

double UnixTime();

}  // namespace fawac

#endif
