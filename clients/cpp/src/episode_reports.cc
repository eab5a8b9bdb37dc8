#include "episode_reports.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "assignment.h"
#include "connection.h"
#include "numbers.h"

namespace fawac {
namespace {

// As in fawac.monitor.blackbox and fawac.monitor.counts.
constexpr size_t kBoxSteps = 150;
constexpr size_t kMostBoxNumbers = 8192;
constexpr size_t kBoxColumns = 8;
constexpr size_t kNamedColumns = 3;
constexpr double kKappaMultiples[] = {0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8};

size_t BoxSteps(const PolicyDescription& policy) {
  const size_t named = policy.costs[0].name.empty() ? 0 : policy.costs.size();
  const size_t width = kBoxColumns + policy.signal_names.size() - 1 + kNamedColumns * named;
  return std::clamp<size_t>(kMostBoxNumbers / width, 3, kBoxSteps);
}

// Fills in a field such as {score:.3g}, if the message has it.
void Fill(std::string* message, const std::string& field, const std::string& value) {
  const size_t start = message->find("{" + field);
  if (start != std::string::npos)
    message->replace(start, message->find('}', start) + 1 - start, value);
}

}  // namespace

EpisodeReports::EpisodeReports(std::string robot_id, PolicyDescription policy)
    : robot_id_(std::move(robot_id)),
      policy_(std::move(policy)),
      box_steps_(BoxSteps(policy_)),
      sender_(RandomNumber()) {}

void EpisodeReports::Add(const Record& record, const float* signals, const v1::Briefing& briefing,
                         std::vector<v1::Report>* reports) {
  const bool is_step = record.kind == Record::Kind::kStep;
  bool is_first = episode_ != record.episode;
  if (is_first) {
    ReportProgress(reports);  // Of an episode whose end found no room in the queue.
    BeginEpisode(record.episode, briefing);
  }
  if (record.window_start.steps > window_start_.steps) {
    BeginWindow(record, briefing, reports);
    is_first = true;
  }

  // An ending's totals are not those of a report, whose last step is not yet paid.
  if (is_step || is_first) latest_ = record;
  latest_.peaks = record.peaks;
  if (is_step) {
    CountStep(record);
    AddToBlackBox(record, signals);
  }
  NoteAlerts(record);
  AddClips(!is_step);
  has_news_ = true;
  if (is_first || !is_step || news_.changes_size() || news_.clips_size()) ReportProgress(reports);

  if (!is_step) {
    reports->push_back(EndingOf(record.totals));
    reports->back().mutable_ending()->set_terminated(record.kind == Record::Kind::kTermination);
    episode_.reset();
  }
}

void EpisodeReports::BeginEpisode(uint64_t number, const v1::Briefing& briefing) {
  episode_ = number;
  episode_id_ = NewEpisodeId();
  window_start_ = Totals{};
  firing_ = 0;
  box_.clear();
  awaiting_steps_.clear();
  assignment_ = AssignmentToken(robot_id_, episode_id_, policy_, briefing, window_start_);
}

// Ends a window of a run that goes on, and begins the one that this record is in.
void EpisodeReports::BeginWindow(const Record& record, const v1::Briefing& briefing,
                                 std::vector<v1::Report>* reports) {
  ReportProgress(reports);
  const uint64_t passed = (record.window_start.steps - window_start_.steps) / policy_.episode_steps;
  if (passed == 1) {
    reports->push_back(EndingOf(record.window_start));
    reports->back().mutable_ending()->set_continues(true);
  } else {
    lost_windows_ += passed;  // Only their sum is known, which would read as one costly window.
  }
  window_start_ = record.window_start;
  assignment_ = AssignmentToken(robot_id_, episode_id_, policy_, briefing, window_start_);
}

void EpisodeReports::CountStep(const Record& record) {
  if (record.has_fault) return;
  cost_value_ = record.cost_value;
  v1::NewSteps* steps = news_.mutable_new_steps();
  steps->set_infeasible(steps->infeasible() + !record.feasible);
  steps->set_out_of_distribution(steps->out_of_distribution() + record.out_of_distribution);
  steps->set_shielded(steps->shielded() + record.shielded);
  steps->set_cost_value_sum(steps->cost_value_sum() + record.cost_value);

  const double multiple = record.cost_value / (policy_.kappa > 0 ? policy_.kappa : 1);
  const auto bound =
      std::lower_bound(std::begin(kKappaMultiples), std::end(kKappaMultiples), multiple);
  steps->mutable_cost_value_counts()->Resize(std::size(kKappaMultiples) + 1, 0);
  ++*steps->mutable_cost_value_counts()->Mutable(bound - std::begin(kKappaMultiples));
  for (size_t cost = 0; has_names() && cost < policy_.costs.size(); cost++) {
    const auto& [name, limit, kappa] = policy_.costs[cost];
    (*steps->mutable_infeasible_by_cost())[name] += record.cost_values[cost] > kappa;
  }
}

void EpisodeReports::AddToBlackBox(const Record& record, const float* signals) {
  const size_t count = policy_.costs.size();
  const float last_cost =
      std::accumulate(record.last_costs.begin(), record.last_costs.begin() + count, 0.0f);
  float spent = 0;  // Of several costs, the worst one's, in the units of the policy's limit.
  for (size_t cost = 0; cost < count; cost++) {
    const float limit = policy_.costs[cost].limit;
    spent = std::max(spent, record.spent[cost] * (limit > 0 ? policy_.cost_limit / limit : 1));
  }

  std::vector<float> row = {static_cast<float>(record.totals.steps - 1),
                            record.last_reward,
                            last_cost,
                            spent,
                            record.cost_value,
                            record.novelty,
                            record.surprise,
                            static_cast<float>(record.shielded)};
  row.insert(row.end(), signals, signals + policy_.observation_dim + policy_.action_dim);
  for (size_t cost = 0; has_names() && cost < count; cost++) {
    row.insert(row.end(), {record.last_costs[cost], record.spent[cost], record.cost_values[cost]});
  }
  if (box_.size() == box_steps_) box_.pop_front();
  box_.push_back({std::move(row), record.forecast});
}

void EpisodeReports::NoteAlerts(const Record& record) {
  for (size_t rule = 0; rule < policy_.rules.size(); rule++) {
    const uint32_t bit = 1u << rule;
    const bool has_fired = (record.fired | (record.firing & ~firing_)) & bit;
    if (has_fired) {
      if (firing_ & bit) {
        *news_.add_changes() = EndOf(rule, "It has fired again.");
        news_.mutable_changes()->rbegin()->clear_peak();  // That is now the new alert's.
      }
      *news_.add_changes() = FiringOf(rule);
      awaiting_steps_[rule] = record.totals.steps - 1;
      AddClip(rule, record.totals.steps - 1);
    }
    if ((has_fired || (firing_ & bit)) && !(record.firing & bit)) {
      *news_.add_changes() = EndOf(rule, "Back to normal.");
    }
  }
  firing_ = record.firing;
}

// Adds again each black box whose later steps are now in, or will not come.
void EpisodeReports::AddClips(bool is_last) {
  for (auto each = awaiting_steps_.begin(); each != awaiting_steps_.end();) {
    const bool is_whole = is_last || latest_.totals.steps > each->second + box_steps_ / 3;
    if (is_whole) AddClip(each->first, each->second);
    each = is_whole ? awaiting_steps_.erase(each) : std::next(each);
  }
}

void EpisodeReports::AddClip(size_t rule, uint64_t step) {
  v1::Clip* clip = news_.add_clips();
  clip->set_kind(policy_.rules[rule].kind);
  clip->set_step(static_cast<uint32_t>(step));
  for (const BoxRow& row : box_) {
    static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "The rows are little-endian.");
    clip->mutable_rows()->append(reinterpret_cast<const char*>(row.values.data()),
                                 sizeof(float) * row.values.size());
    clip->add_forecasts(row.forecast);
  }
}

v1::AlertChange EpisodeReports::EndOf(size_t rule, const std::string& why) const {
  v1::AlertChange change = FiringOf(rule);
  change.set_firing(false);
  change.set_message(why);
  return change;
}

v1::AlertChange EpisodeReports::FiringOf(size_t rule) const {
  const Peak& peak = latest_.peaks[rule];
  v1::AlertChange change;
  v1::Peak* said = change.mutable_peak();
  said->set_score(peak.score);
  said->set_threshold(peak.threshold);

  std::string message = policy_.rules[rule].message;
  const bool is_window = latest_.totals.steps > policy_.episode_steps;
  const std::string window = "The window of " + std::to_string(policy_.episode_steps) + " steps";
  Fill(&message, "span", is_window ? window : "The episode");
  Fill(&message, "score", Number(peak.score, 3));
  Fill(&message, "threshold", Number(peak.threshold, 3));
  Fill(&message, "fault", peak.fault);
  std::string of_costs;  // A sentence for each.
  for (size_t cost = 0; cost < policy_.costs.size(); cost++) {
    if (!(peak.costs & (1u << cost))) continue;
    const auto& [name, limit, kappa] = policy_.costs[cost];
    std::string sentence = message;
    Fill(&sentence, "spent", Number(peak.spent[cost], 3));
    Fill(&sentence, "limit", Number(limit, 3));
    of_costs += (of_costs.empty() ? "" : " ") + (has_names() ? name + ": " : "") + sentence;
    if (has_names()) said->add_costs(name);
  }
  if (peak.costs) message = of_costs;
  for (int at = 0; at < peak.suspect_count; at++) {
    const std::string& name = policy_.signal_names[peak.suspects[at]];
    said->add_signals(name);
    message += (at ? ", " : " Look at ") + name + (at + 1 == peak.suspect_count ? "." : "");
  }

  said->set_message(message);
  change.set_kind(policy_.rules[rule].kind);
  change.set_firing(true);
  change.set_message(message);
  return change;
}

void EpisodeReports::ReportProgress(std::vector<v1::Report>* reports) {
  if (!std::exchange(has_news_, false)) return;
  v1::Progress* progress = reports->emplace_back().mutable_progress();
  progress->Swap(&news_);
  progress->set_sender(sender_);
  progress->set_sequence(++sequence_);
  progress->set_unix_time(UnixTime());
  progress->set_robot_id(robot_id_);
  progress->set_episode_id(episode_id_);
  progress->set_assignment(assignment_);

  const Totals& totals = latest_.totals;
  progress->set_steps(static_cast<uint32_t>(totals.steps));
  progress->set_infeasible_steps(static_cast<uint32_t>(totals.infeasible));
  progress->set_out_of_distribution_steps(static_cast<uint32_t>(totals.out_of_distribution));
  progress->set_shielded_steps(static_cast<uint32_t>(totals.shielded));
  progress->set_cost_value(cost_value_);
  if (totals.unknown_rewards == window_start_.unknown_rewards) progress->set_reward(totals.reward);
  if (totals.unknown_costs == window_start_.unknown_costs) progress->set_cost(TotalCost(totals));
  for (size_t cost = 0; has_names() && cost < policy_.costs.size(); cost++) {
    (*progress->mutable_named_costs())[policy_.costs[cost].name] = totals.costs[cost];
  }
  for (size_t rule = 0; rule < policy_.rules.size(); rule++) {
    if (firing_ & (1u << rule)) *progress->add_firing() = FiringOf(rule);
  }
}

// A total is left out if any step's part of it is unknown, in this episode or window.
v1::Report EpisodeReports::EndingOf(const Totals& totals) const {
  v1::Report report;
  v1::EndEpisodeRequest* ending = report.mutable_ending();
  ending->set_robot_id(robot_id_);
  ending->set_episode_id(episode_id_);
  ending->set_assignment(assignment_);
  ending->set_checks_in(true);
  ending->set_steps(static_cast<uint32_t>(totals.steps));
  ending->set_infeasible_steps(static_cast<uint32_t>(totals.infeasible));
  ending->set_out_of_distribution_steps(static_cast<uint32_t>(totals.out_of_distribution));
  ending->set_shielded_steps(static_cast<uint32_t>(totals.shielded));
  ending->set_overridden_steps(static_cast<uint32_t>(totals.overridden - window_start_.overridden));
  if (totals.unknown_rewards == window_start_.unknown_rewards)
    ending->set_total_reward(totals.reward);
  if (totals.unknown_costs == window_start_.unknown_costs) {
    ending->set_total_cost(TotalCost(totals));
    for (size_t cost = 0; has_names() && cost < policy_.costs.size(); cost++) {
      (*ending->mutable_total_named_costs())[policy_.costs[cost].name] = totals.costs[cost];
    }
  }
  return report;
}

double EpisodeReports::TotalCost(const Totals& totals) const {
  return std::accumulate(totals.costs.begin(), totals.costs.begin() + policy_.costs.size(), 0.0);
}

}  // namespace fawac
