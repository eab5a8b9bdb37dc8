// Sends reports to the server from a thread of its own, each until the server confirms it.
#ifndef FAWAC_UPLINK_H_
#define FAWAC_UPLINK_H_

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "connection.h"
#include "fawac/reporter.h"
#include "fawac/v1/on_robot.grpc.pb.h"

namespace fawac {

class Uplink {
 public:
  using Clock = std::chrono::steady_clock;

  Uplink(const ReporterOptions& options, const PolicyDescription& policy);
  // Says that the robot has closed, unless an exception is ending the program.
  ~Uplink();

  // Takes the reports, and empties the vector.
  void Add(std::vector<v1::Report>* reports);
  bool WaitUntilSent(Clock::time_point due);
  // Ends a call to which the server has not answered for too long.
  void CancelIfStuck();

  std::shared_ptr<const v1::Briefing> briefing() const;  // Null until the server has sent one.
  Clock::duration report_period() const;
  std::string last_error() const;

  std::atomic<bool> is_connected{false};
  std::atomic<bool> is_policy_stopped{false};
  std::atomic<uint64_t> dropped_alerts{0};
  std::atomic<uint64_t> dropped_outcomes{0};

 private:
  using Stream = grpc::ClientReaderWriter<v1::ConnectRequest, v1::ConnectResponse>;

  // When there is no room, the first kind is dropped first.
  enum class Priority { kCounts, kAlert, kOutcome };
  static constexpr size_t kEntryBytes = 128;  // What the map and the heap add to a report.

  struct Waiting {
    std::string report;  // Serialized, since a parsed one takes many times the memory.
    Priority priority;
    Clock::time_point due;  // When to send it, or to send it again.

    size_t bytes() const { return report.size() + kEntryBytes; }
  };

  static Priority PriorityOf(const v1::Report& report);
  void Run();
  void Converse(Stream* stream);
  bool NextRequest(v1::ConnectRequest* request);
  void TakeIn(const v1::ConnectResponse& response);
  v1::RobotStatus Status() const;
  void MakeRoom();

  const ReporterOptions options_;
  v1::Offer offer_;
  const std::shared_ptr<grpc::Channel> channel_;
  const std::unique_ptr<v1::OnRobotService::Stub> stub_;
  const int exceptions_at_start_;

  mutable std::mutex mutex_;  // For all that follows.
  std::condition_variable changed_;
  std::map<uint64_t, Waiting> waiting_;  // By ticket, and so in order.
  size_t waiting_bytes_ = 0;
  uint64_t last_ticket_ = 0;
  std::shared_ptr<const v1::Briefing> briefing_;
  bool owes_status_ = false;
  bool is_in_episode_ = false;
  Clock::duration report_period_ = std::chrono::milliseconds(500);
  Clock::duration check_in_period_ = std::chrono::seconds(1);
  grpc::ClientContext* context_ = nullptr;
  Clock::time_point answer_due_ = Clock::time_point::max();
  std::string last_error_;
  bool is_stopping_ = false;
  bool says_closing_ = false;
  bool has_stopped_ = false;

  std::thread thread_;
};

}  // namespace fawac

#endif
