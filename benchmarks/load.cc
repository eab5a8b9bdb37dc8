// A load generator light enough not to be the limit: one thread, one connection a robot.
//
//   load ADDRESS METHOD stream|unary REQUESTS SECONDS HZ
//
// REQUESTS holds one serialized request a robot, each behind its 4-byte length. At HZ 0 a robot
// calls again as soon as it is answered. Otherwise latency counts from when a call was due, so a
// stall is charged to every call that it delays. Prints one JSON object.
#include <grpcpp/alarm.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <ctime>
#include <deque>
#include <fstream>
#include <string>
#include <vector>

using Clock = std::chrono::system_clock;
using Seconds = std::chrono::duration<double>;

struct Robot {
  enum { kOpening, kWaiting, kWriting, kReading } state = kWaiting;
  std::unique_ptr<grpc::GenericStub> stub;
  std::unique_ptr<grpc::ClientContext> context;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream;
  std::unique_ptr<grpc::GenericClientAsyncResponseReader> call;
  grpc::ByteBuffer request, response;
  grpc::Status status;
  grpc::Alarm alarm;
  Clock::time_point due;
};

static Clock::duration Span(double seconds) {
  return std::chrono::duration_cast<Clock::duration>(Seconds(seconds));
}

int main(int argc, char** argv) {
  if (argc != 7) return std::fputs("see the top of load.cc\n", stderr), 2;
  const std::string method = argv[2];
  const bool streaming = std::string(argv[3]) == "stream";
  const double seconds = std::stod(argv[5]), hz = std::stod(argv[6]);

  grpc::CompletionQueue queue;
  std::deque<Robot> robots;
  std::ifstream file(argv[4], std::ios::binary);
  for (uint32_t size; file.read(reinterpret_cast<char*>(&size), 4);) {
    std::string bytes(size, '\0');
    file.read(bytes.data(), size);
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
    auto channel = grpc::CreateCustomChannel(argv[1], grpc::InsecureChannelCredentials(), arguments);
    if (!channel->WaitForConnected(Clock::now() + Span(5))) return std::fputs("no server\n", stderr), 2;
    Robot& robot = robots.emplace_back();
    robot.stub = std::make_unique<grpc::GenericStub>(channel);
    grpc::Slice slice(bytes);
    robot.request = grpc::ByteBuffer(&slice, 1);
  }

  const auto begin = Clock::now() + Span(0.2), warm = begin + Span(0.5), end = warm + Span(seconds);
  const std::clock_t cpu_before = std::clock();
  for (size_t i = 0; i < robots.size(); ++i) {
    Robot& robot = robots[i];
    robot.due = begin + Span(hz ? i / (hz * robots.size()) : 0);
    if (streaming) {
      robot.context = std::make_unique<grpc::ClientContext>();
      robot.stream = robot.stub->PrepareCall(robot.context.get(), method, &queue);
      robot.state = Robot::kOpening;
      robot.stream->StartCall(&robot);
    } else {
      robot.alarm.Set(&queue, robot.due, &robot);
    }
  }

  auto send = [&](Robot& robot) {
    if (streaming) {
      robot.state = Robot::kWriting;
      return robot.stream->Write(robot.request, &robot);
    }
    robot.call.reset();
    robot.context = std::make_unique<grpc::ClientContext>();
    robot.call = robot.stub->PrepareUnaryCall(robot.context.get(), method, robot.request, &queue);
    robot.call->StartCall();
    robot.state = Robot::kReading;
    robot.call->Finish(&robot.response, &robot.status, &robot);
  };

  std::vector<double> latencies;
  long errors = 0;
  void* tag;
  bool ok;
  while (Clock::now() < end && queue.AsyncNext(&tag, &ok, end) == grpc::CompletionQueue::GOT_EVENT) {
    Robot& robot = *static_cast<Robot*>(tag);
    const auto now = Clock::now();
    if (!ok) {  // Its stream ended, so this robot is out.
      ++errors;
    } else if (robot.state == Robot::kWaiting) {
      send(robot);
    } else if (robot.state == Robot::kWriting) {
      robot.state = Robot::kReading;
      robot.stream->Read(&robot.response, &robot);
    } else {
      if (robot.state == Robot::kReading) {
        if (!robot.status.ok()) ++errors;
        else if (now >= warm) latencies.push_back(Seconds(now - robot.due).count() * 1e3);
        robot.due = hz ? robot.due + Span(1 / hz) : now;
      }
      robot.state = Robot::kWaiting;
      if (robot.due <= now) send(robot);
      else robot.alarm.Set(&queue, robot.due, &robot);
    }
  }

  if (latencies.empty()) return std::fputs("no call was answered\n", stderr), _Exit(2), 2;
  std::sort(latencies.begin(), latencies.end());
  std::printf(
      "{\"per_second\": %.0f, \"p50_ms\": %.3f, \"p99_ms\": %.3f, \"errors\": %ld, "
      "\"generator_cpu\": %.2f}\n",
      latencies.size() / seconds, latencies[latencies.size() / 2],
      latencies[latencies.size() * 99 / 100], errors,
      double(std::clock() - cpu_before) / CLOCKS_PER_SEC / (seconds + 0.5));
  std::fflush(stdout);
  _Exit(0);  // Calls are still in flight.
}
