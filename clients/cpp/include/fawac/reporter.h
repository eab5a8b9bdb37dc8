// Takes a real-time thread's steps through a lock-free queue, and reports them from other threads.
// OnRobot fills in these records. A program needs only the options and the status.
#ifndef FAWAC_REPORTER_H_
#define FAWAC_REPORTER_H_

#include <array>
#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "fawac/server.h"

namespace fawac {

constexpr int kMostCosts = 8;
constexpr int kMostAlertKinds = 16;
constexpr int kMostSuspects = 3;

struct ReporterOptions {
  Server server;
  std::string robot_id;
  int queue_steps = 1024;  // At least 8. The queue is emptied every 2 ms.
};

struct ReporterStatus {
  bool is_connected;
  bool is_policy_stopped;     // The guardrail has stopped it. Only your program can act on that.
  uint64_t dropped_steps;     // Missing from the metrics and the black boxes, not from the totals.
  uint64_t dropped_alerts;    // Reports with an alert, for which a long outage left no room.
  uint64_t dropped_outcomes;  // Episodes, or windows, that no experiment will count.
};

// What the export says of itself.
struct PolicyDescription {
  struct Cost {
    std::string name;
    float limit;
    float kappa;
  };
  struct Rule {
    std::string kind;
    std::string message;
  };

  std::string name;
  std::string version;
  int observation_dim;
  int action_dim;
  uint64_t episode_steps;
  float kappa;
  float cost_limit;
  std::vector<Cost> costs;
  std::vector<Rule> rules;
  std::vector<std::string> signal_names;
};

// An episode's sums and counts so far, so that a record that is dropped loses none of them.
struct Totals {
  uint64_t steps = 0;
  double reward = 0;
  std::array<double, kMostCosts> costs{};
  uint64_t unknown_rewards = 0;  // Steps whose reward was not given, or was unusable.
  uint64_t unknown_costs = 0;
  uint64_t infeasible = 0;
  uint64_t out_of_distribution = 0;
  uint64_t shielded = 0;
  uint64_t overridden = 0;  // Steps that something else drove.
};

// The step at which an alert's score has been highest since it fired.
struct Peak {
  double score = 0;
  double threshold = 0;
  uint32_t costs = 0;  // A bit for each cost that it is about.
  std::array<float, kMostCosts> spent{};
  int suspect_count = 0;
  std::array<int, kMostSuspects> suspects{};
  const char* fault = "";  // For bad_signal: what was unusable, if no suspect says.
};

// One step, or an episode's end.
struct Record {
  enum class Kind { kStep, kEnd, kTermination };

  Kind kind = Kind::kStep;
  uint64_t episode = 0;  // Counts this program's episodes.
  Totals totals;         // With this step counted, and the one before it paid.
  Totals window_start;   // Those at which its window began; all 0 in the first.
  uint32_t firing = 0;
  uint32_t fired = 0;  // Since the last record that was queued, even if they have resolved.
  std::array<Peak, kMostAlertKinds> peaks;

  bool has_fault = false;
  bool feasible = false;
  bool out_of_distribution = false;
  bool shielded = false;
  float last_reward = 0;  // In these and the rest, NaN is unknown.
  float cost_value = 0;  // Of several costs, the largest once each is scaled to the policy's kappa.
  float novelty = 0;
  float surprise = 0;
  float forecast = 0;
  std::array<float, kMostCosts> last_costs{};
  std::array<float, kMostCosts> spent{};
  std::array<float, kMostCosts> cost_values{};
};

class Reporter {
 public:
  // Starts its threads. Throws Error for a bad option, or a certificate that cannot be read.
  Reporter(ReporterOptions options, PolicyDescription policy);
  // Waits up to 2 seconds to send what is left, and says that the robot has closed.
  ~Reporter();

  // Queues a record, and returns whether there was room. It never allocates, locks or waits. One
  // that is not `is_important` may use only half of the queue. The two arrays may be null.
  bool Push(const Record& record, const float* observation, const float* action,
            bool is_important) noexcept;

  // Any thread may call it, a real-time one too.
  ReporterStatus status() const noexcept;

  // Waits until the server has all that was queued, and returns whether that was in time.
  bool Flush(std::chrono::milliseconds timeout);

  // Why the server is not reached, or refuses the robot; empty once it has answered.
  std::string last_error() const;

 private:
  class Implementation;
  std::unique_ptr<Implementation> implementation_;
};

}  // namespace fawac

#endif
