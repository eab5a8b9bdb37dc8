// Runs the policy that `fawac export c` wrote, and reports to a server in the background.
#ifndef FAWAC_ON_ROBOT_H_
#define FAWAC_ON_ROBOT_H_

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "fawac/reporter.h"
#include "fawac/signals.h"
#include "fawac_policy.h"

static_assert(FAWAC_EXPORT_FORMAT == 1, "Export the policy with the same release as this client.");

namespace fawac {

// One robot. Step and EndEpisode never allocate, lock, wait or throw, and one thread at a time may
// call them. Make and destroy it outside the real-time thread.
class OnRobot {
 public:
  static constexpr float kUnknown = std::numeric_limits<float>::quiet_NaN();

  // Throws Error as Reporter does. It does not wait for the server.
  explicit OnRobot(ReporterOptions options, bool shield = false)
      : reporter_(std::move(options), Describe()), shield_(shield) {
    fawac_reset(&state_, shield_);
  }

  // Answers one step. The input's costs and `last_reward` are those of the step before.
  const fawac_decision& Step(const fawac_input& input, float last_reward = kUnknown) noexcept {
    const uint64_t step = state_.steps;
    Totals& totals = record_.totals;
    NoteTakeover(input.applied_action);
    fawac_step_with(&state_, &input, &decision_);
    has_own_action_ = input.own_action != nullptr;
    if (has_own_action_) std::copy_n(input.own_action, FAWAC_ACTION_DIM, own_action_.begin());

    NoteResult(step > 0, input.last_costs, last_reward);
    const bool begins_window = step % FAWAC_EPISODE_STEPS == 0;
    if (begins_window && totals.steps + FAWAC_EPISODE_STEPS > FAWAC_LONGEST_RUN && step > 0) {
      ReportEnd(Record::Kind::kEnd);  // Only the reports begin anew: the monitor goes on.
    }
    if (begins_window) record_.window_start = totals;

    totals.steps++;
    totals.infeasible += !decision_.feasible;
    totals.out_of_distribution += decision_.out_of_distribution != 0;
    totals.shielded += decision_.shielded != 0;
    NoteDecision();
    NoteAlerts(decision_.alerts, decision_.fault, decision_.fault_index);
    // The first step of a window brings the outcome of the one before.
    Push(input.observation, decision_.action, begins_window);
    return decision_;
  }

  // Ends the episode, with what its last step cost (or null) and earned. `terminated` is false if
  // time ran out. For a process with no end, never call it.
  void EndEpisode(const float* last_costs, float last_reward = kUnknown,
                  bool terminated = false) noexcept {
    if (state_.steps == 0) return;
    const uint32_t alerts = fawac_finish(&state_, last_costs);
    NoteResult(true, last_costs, last_reward);
    NoteAlerts(alerts, FAWAC_BAD_COST, 0);
    ReportEnd(terminated ? Record::Kind::kTermination : Record::Kind::kEnd);
    takeover_ = Takeover::kNone;
    fawac_reset(&state_, shield_);
  }

  // For fawac_risk and fawac_explain.
  const fawac_state& state() const noexcept { return state_; }
  Reporter& reporter() noexcept { return reporter_; }

 private:
  static_assert(FAWAC_COST_COUNT <= kMostCosts && FAWAC_ALERT_COUNT <= kMostAlertKinds);
  static_assert(FAWAC_MOST_SUSPECTS == kMostSuspects);

  // One that begins while an alert fires is not counted, since the policy led to it.
  enum class Takeover { kNone, kCounted, kNotCounted };

  static PolicyDescription Describe() {
    PolicyDescription policy{FAWAC_POLICY_NAME,
                             FAWAC_POLICY_VERSION,
                             FAWAC_OBSERVATION_DIM,
                             FAWAC_ACTION_DIM,
                             FAWAC_EPISODE_STEPS,
                             FAWAC_KAPPA,
                             FAWAC_COST_LIMIT,
                             {},
                             {},
                             {}};
    for (const fawac_cost& cost : fawac_costs) {
      policy.costs.push_back({cost.name, cost.limit, cost.kappa});
    }
    for (const fawac_rule& rule : fawac_rules) policy.rules.push_back({rule.kind, rule.message});
    for (const char* name : fawac_signal_names) policy.signal_names.emplace_back(name);
    return policy;
  }

  void ReportEnd(Record::Kind kind) noexcept {
    record_.kind = kind;
    Push(nullptr, nullptr, true);

    // An alert that found no room goes with the next episode, so that it still pages.
    record_.kind = Record::Kind::kStep;
    record_.episode++;
    record_.totals = Totals{};
    record_.firing = 0;
  }

  // Whether an applied action is the robot's own, or far from the last answer.
  bool IsOverride(const float* applied) const noexcept {
    bool is_answer = true;
    bool is_own = has_own_action_;
    bool is_far = false;
    for (int i = 0; i < FAWAC_ACTION_DIM; i++) {
      const float range = fawac_action_high[i] - fawac_action_low[i];
      is_answer &= applied[i] == decision_.action[i];
      is_own &= applied[i] == own_action_[static_cast<size_t>(i)];
      is_far |= std::fabs(applied[i] - decision_.action[i]) > FAWAC_OVERRIDE_SHARE * range;
    }
    return !is_answer && (is_own || is_far);
  }

  void NoteTakeover(const float* applied) noexcept {
    // With no actor and no own action, the applied one is how the controller's is made known.
    if (state_.steps == 0 || !(FAWAC_HAS_ACTOR || has_own_action_)) return;
    if (decision_.fault == FAWAC_NO_FAULT) {
      if (applied == nullptr || !IsOverride(applied)) {
        takeover_ = Takeover::kNone;
      } else if (takeover_ == Takeover::kNone) {
        takeover_ = decision_.alerts ? Takeover::kNotCounted : Takeover::kCounted;
      }
    }
    record_.totals.overridden += takeover_ == Takeover::kCounted;
  }

  void NoteResult(bool has_step_before, const float* costs, float reward) noexcept {
    const bool knows_costs = costs && std::all_of(costs, costs + FAWAC_COST_COUNT, IsCost);
    Totals& totals = record_.totals;
    record_.last_reward = has_step_before && IsUsable(reward) ? reward : kUnknown;
    if (has_step_before) {
      totals.reward += IsUsable(reward) ? static_cast<double>(reward) : 0.0;
      totals.unknown_rewards += !IsUsable(reward);
      totals.unknown_costs += !knows_costs;
    }
    for (size_t cost = 0; cost < FAWAC_COST_COUNT; cost++) {
      if (has_step_before && knows_costs) totals.costs[cost] += static_cast<double>(costs[cost]);
      record_.spent[cost] = static_cast<float>(state_.budgets[cost].spent);
      record_.last_costs[cost] = has_step_before && knows_costs ? costs[cost] : kUnknown;
    }
  }

  void NoteDecision() noexcept {
    record_.has_fault = decision_.fault != FAWAC_NO_FAULT;
    record_.feasible = decision_.feasible != 0;
    record_.out_of_distribution = decision_.out_of_distribution != 0;
    record_.shielded = decision_.shielded != 0;
    record_.cost_value = record_.has_fault ? kUnknown : state_.graph.cost_value;
    record_.novelty = decision_.novelty;
    record_.surprise = decision_.surprise;
    const double forecast = state_.scores[FAWAC_FORECAST_RULE];
    record_.forecast = record_.has_fault ? kUnknown : static_cast<float>(forecast);
    std::copy_n(decision_.cost_values, FAWAC_COST_COUNT, record_.cost_values.begin());
  }

  // Returns a bit for each.
  uint32_t CostsOverLimit() const noexcept {
    uint32_t over = 0;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) {
      const double limit = static_cast<double>(fawac_costs[cost].limit);
      if (state_.budgets[cost].spent > limit) over |= 1u << cost;
    }
    return over;
  }

  void NoteAlerts(uint32_t firing, fawac_fault fault, int fault_index) noexcept {
    uint32_t fired = firing & ~record_.firing;
    // It fires again, or a second cost would pass its limit with no page.
    if (CostsOverLimit() & ~costs_named_as_spent_) fired |= firing & FAWAC_ALERT_BUDGET_SPENT;
    if (fired & FAWAC_ALERT_BUDGET_SPENT) costs_named_as_spent_ = CostsOverLimit();
    has_news_ |= fired || firing != record_.firing;
    record_.firing = firing;
    record_.fired |= fired;
    for (int rule = 0; rule < FAWAC_ALERT_COUNT; rule++) {
      const uint32_t bit = 1u << rule;
      double& highest = highest_scores_[static_cast<size_t>(rule)];
      if ((fired & bit) || ((firing & bit) && state_.scores[rule] > highest)) {
        highest = state_.scores[rule];
        record_.peaks[static_cast<size_t>(rule)] =
            bit == FAWAC_ALERT_BAD_SIGNAL ? PeakOf(fault, fault_index) : PeakOf(rule);
      }
    }
  }

  Peak PeakOf(int rule) const noexcept {
    fawac_finding finding;
    fawac_explain(&state_, rule, &finding);
    Peak peak;
    peak.score = finding.score;
    peak.threshold = finding.threshold;
    if (finding.cost >= 0) peak.costs = 1u << finding.cost;
    if (1u << rule == FAWAC_ALERT_BUDGET_SPENT) peak.costs |= CostsOverLimit();
    peak.spent = record_.spent;
    peak.suspect_count = finding.suspect_count;
    std::copy_n(finding.suspects, finding.suspect_count, peak.suspects.begin());
    return peak;
  }

  static Peak PeakOf(fawac_fault fault, int index) noexcept {
    Peak peak;
    switch (fault) {
      case FAWAC_BAD_OBSERVATION:
        peak.fault = "the observation";
        peak.suspects[0] = index;
        peak.suspect_count = 1;
        break;
      case FAWAC_BAD_COST:
        peak.fault = "the cost";
        break;
      case FAWAC_BAD_APPLIED_ACTION:
        peak.fault = "the applied action";
        break;
      case FAWAC_BAD_OWN_ACTION:
        peak.fault = "the own action";
        break;
      default:
        peak.fault = "the policy has no finite answer for this observation";
    }
    return peak;
  }

  void Push(const float* observation, const float* action, bool is_important) noexcept {
    if (reporter_.Push(record_, observation, action, is_important || has_news_)) {
      record_.fired = 0;
      has_news_ = false;
    }
  }

  Reporter reporter_;
  const bool shield_;
  fawac_state state_;
  fawac_decision decision_{};
  Record record_;
  bool has_news_ = false;  // Whether an alert has changed since the last record that was queued.
  uint32_t costs_named_as_spent_ = 0;
  std::array<double, FAWAC_ALERT_COUNT> highest_scores_{};
  std::array<float, FAWAC_ACTION_DIM + 1> own_action_{};
  bool has_own_action_ = false;
  Takeover takeover_ = Takeover::kNone;
};

}  // namespace fawac

#endif
