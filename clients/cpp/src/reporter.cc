#include "fawac/reporter.h"

#include <atomic>
#include <mutex>
#include <thread>
#include <utility>

#include "episode_reports.h"
#include "step_queue.h"
#include "uplink.h"

namespace fawac {
namespace {

using Clock = Uplink::Clock;

constexpr int kFewestQueueSteps = 8;
// The real-time thread may make no system call, so it cannot wake this one.
constexpr std::chrono::milliseconds kDrainPeriod(2);
constexpr std::chrono::milliseconds kLastFlushTime(1500);
// The first briefing says which experiment an episode counts in, so the first records wait for it.
constexpr std::chrono::seconds kBriefingTime(2);
constexpr size_t kMostUnbriefedRecords = 20000;

const ReporterOptions& Checked(const ReporterOptions& options) {
  CheckRobotId(options.robot_id);
  if (options.robot_id.empty() || options.queue_steps < kFewestQueueSteps) {
    throw Error(grpc::INVALID_ARGUMENT, "Give a robot_id, and a queue of at least 8 steps.");
  }
  return options;
}

}  // namespace

class Reporter::Implementation {
 public:
  Implementation(const ReporterOptions& options, const PolicyDescription& policy)
      : queue(Checked(options).queue_steps, policy.observation_dim, policy.action_dim),
        uplink(options, policy),
        width_(policy.observation_dim + policy.action_dim),
        episodes_(options.robot_id, policy),
        thread_([this] {
          for (; !is_stopping_; std::this_thread::sleep_for(kDrainPeriod)) {
            Drain(false);
            uplink.CancelIfStuck();
          }
        }) {}

  ~Implementation() {
    Flush(kLastFlushTime);
    is_stopping_ = true;
    thread_.join();
  }

  bool Flush(std::chrono::milliseconds timeout) {
    const Clock::time_point due = Clock::now() + timeout;
    while (!Drain(true)) {
      if (Clock::now() > due) return false;
      std::this_thread::sleep_for(kDrainPeriod);
    }
    return uplink.WaitUntilSent(due);
  }

  StepQueue queue;
  Uplink uplink;
  std::atomic<uint64_t> dropped_steps{0};

 private:
  // Turns the queue into reports. Returns false while its records wait for the first briefing.
  bool Drain(bool reports_counts) {
    const std::lock_guard lock(draining_);
    const Clock::time_point now = Clock::now();
    const auto briefing = uplink.briefing();
    if (!briefing && now < started_at_ + kBriefingTime &&
        unbriefed_.size() < kMostUnbriefedRecords) {
      queue.Drain([&](const Record& record, const float* signals) {
        unbriefed_.emplace_back(record, std::vector<float>(signals, signals + width_));
      });
      return false;
    }

    std::vector<v1::Report> reports;
    const auto take = [&](const Record& record, const float* signals) {
      episodes_.Add(record, signals, briefing ? *briefing : v1::Briefing::default_instance(),
                    &reports);
    };
    for (const auto& [record, signals] : std::exchange(unbriefed_, {}))
      take(record, signals.data());
    started_at_ = Clock::time_point::min();
    queue.Drain(take);

    // With no server, counts add up in one report, and do not fill the memory.
    const bool is_due = uplink.is_connected && now > reported_at_ + uplink.report_period();
    if (reports_counts || is_due) episodes_.ReportProgress(&reports);
    if (!reports.empty()) reported_at_ = now;
    uplink.Add(&reports);
    uplink.dropped_outcomes += episodes_.TakeLostWindows();
    return true;
  }

  const size_t width_;
  std::mutex draining_;
  EpisodeReports episodes_;
  std::vector<std::pair<Record, std::vector<float>>> unbriefed_;
  Clock::time_point started_at_ = Clock::now();
  Clock::time_point reported_at_ = Clock::now();
  std::atomic<bool> is_stopping_{false};
  std::thread thread_;
};

Reporter::Reporter(ReporterOptions options, PolicyDescription policy)
    : implementation_(std::make_unique<Implementation>(options, policy)) {}

Reporter::~Reporter() = default;

bool Reporter::Push(const Record& record, const float* observation, const float* action,
                    bool is_important) noexcept {
  if (implementation_->queue.Push(record, observation, action, is_important)) return true;
  const bool is_step = record.kind == Record::Kind::kStep;
  (is_step ? implementation_->dropped_steps : implementation_->uplink.dropped_outcomes)++;
  return false;
}

ReporterStatus Reporter::status() const noexcept {
  const Uplink& uplink = implementation_->uplink;
  return {uplink.is_connected, uplink.is_policy_stopped, implementation_->dropped_steps,
          uplink.dropped_alerts, uplink.dropped_outcomes};
}

bool Reporter::Flush(std::chrono::milliseconds timeout) { return implementation_->Flush(timeout); }

std::string Reporter::last_error() const { return implementation_->uplink.last_error(); }

}  // namespace fawac
