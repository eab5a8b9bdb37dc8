#include "fawac/client.h"

#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

#include "connection.h"
#include "fawac/signals.h"
#include "fawac/v1/policy.grpc.pb.h"

namespace fawac {
namespace {

constexpr size_t kMostWaitingOutcomes = 1000;
constexpr std::chrono::seconds kEndingTime(2);
constexpr std::chrono::milliseconds kHastyTime(500);  // Once the server is known to be away.
constexpr std::chrono::microseconds kConnectingTime(1000);

bool AreUsable(const std::vector<float>& values) {
  return std::all_of(values.begin(), values.end(), IsUsable);
}

// Whether a failure is the program's own mistake, which no fallback should hide.
bool IsMistake(const grpc::Status& status) {
  const grpc::StatusCode code = status.error_code();
  return code == grpc::INVALID_ARGUMENT || code == grpc::NOT_FOUND ||
         code == grpc::UNAUTHENTICATED || code == grpc::PERMISSION_DENIED;
}

// Leaves out what is unusable, puts the sum of any named costs in `cost`, and returns what was
// wrong, or "".
std::string Screen(Result* result) {
  std::string fault;
  bool are_costs = !result->cost || IsCost(*result->cost);
  if (!result->named_costs.empty()) result->cost = 0;
  for (const auto& [name, cost] : result->named_costs) {
    are_costs &= IsCost(cost);
    *result->cost += cost;
  }
  if (!are_costs) {
    fault = "the cost is negative or not finite";
    result->cost.reset();
    result->named_costs.clear();
  }
  if (result->reward && !IsUsable(*result->reward)) {
    fault = "the reward is not finite";
    result->reward.reset();
  }
  if (!AreUsable(result->applied_action)) {
    fault = "the applied action is not finite";
    result->applied_action.clear();
  }
  return fault;
}

// All that a server needs to take an episode over, after lost calls or a restart.
struct Episode {
  std::string id = NewEpisodeId();
  std::string assignment;
  uint32_t steps = 0;
  uint32_t infeasible = 0;
  uint32_t out_of_distribution = 0;
  uint32_t shielded = 0;
  std::optional<double> reward = 0.0;  // Unknown once any step's is.
  std::optional<double> cost = 0.0;
  std::map<std::string, double> named_costs;
  // The last action, where the server may not know it: the fallback's, or one with a rate limit.
  std::vector<float> last_action;

  void Add(const Result& last) {
    if (steps == 0) return;
    reward = reward && last.reward ? std::optional(*reward + *last.reward) : std::nullopt;
    cost = cost && last.cost ? std::optional(*cost + *last.cost) : std::nullopt;
    for (const auto& [name, each] : last.named_costs) named_costs[name] += each;
  }
};

// Fills in the fields that a step and an ending share.
template <typename Request>
void AddResult(const Episode& episode, const Result& last, Request* request) {
  if (episode.steps == 0) return;
  if (last.reward) request->set_last_reward(*last.reward);
  if (last.cost) request->set_last_cost(*last.cost);
  request->mutable_last_named_costs()->insert(last.named_costs.begin(), last.named_costs.end());
  const auto& applied = last.applied_action.empty() ? episode.last_action : last.applied_action;
  request->mutable_applied_action()->Add(applied.begin(), applied.end());
}

Decision DecisionOf(const v1::GetActionResponse& response) {
  Decision decision;
  decision.action.assign(response.action().begin(), response.action().end());
  decision.cost_value = response.cost_value();
  decision.kappa = response.kappa();
  decision.feasible = response.feasible();
  decision.out_of_distribution = response.out_of_distribution();
  decision.shielded = response.shielded();
  decision.is_own_action = response.is_own_action();
  decision.risk = response.risk();
  decision.alerts.assign(response.alerts().begin(), response.alerts().end());
  decision.policy = response.policy();
  decision.policy_version = response.policy_version();
  return decision;
}

}  // namespace

class Client::Implementation {
 public:
  explicit Implementation(ClientOptions options)
      : options_(std::move(options)),
        channel_(OpenChannel(options_.server)),
        stub_(v1::PolicyService::NewStub(channel_)) {
    CheckRobotId(options_.robot_id);
    if (options_.fallback_action && !AreUsable(*options_.fallback_action)) {
      throw Error(grpc::INVALID_ARGUMENT, "The fallback action must be finite.");
    }
  }

  ~Implementation() {
    if (!is_known_ || options_.robot_id.empty()) return;
    try {
      SendOutcomes();
    } catch (const Error&) {
      // A destructor has nobody to tell.
    }
    v1::CheckInRequest request;
    request.set_robot_id(options_.robot_id);
    request.set_is_closing(true);
    v1::CheckInResponse response;
    stub_->CheckIn(NewContext(kHastyTime).get(), request, &response);
  }

  Decision Act(const std::vector<float>& observation, Result last,
               const std::vector<float>& own_action) {
    if (episode_.steps == FAWAC_LONGEST_RUN)
      EndEpisode(std::exchange(last, {}), observation, false);
    std::string fault = Screen(&last);
    if (may_apply_own_action_ && !AreUsable(own_action)) fault = "the own action is not finite";
    if (!AreUsable(observation)) fault = "the observation is not finite";
    const std::vector<float>* fallback = FallbackFor(own_action);
    if (!fault.empty() && !fallback) throw Error(grpc::INVALID_ARGUMENT, Unusable(fault));

    // On a copy, so that a step that throws leaves the episode as it was.
    Episode episode = episode_;
    episode.Add(last);
    v1::GetActionRequest request = RequestFor(episode, last);
    request.mutable_observation()->Add(observation.begin(), observation.end());
    request.mutable_own_action()->Add(own_action.begin(), own_action.end());
    request.set_fault(fault);

    const auto context = NewContext(options_.deadline);
    if (is_away_) Reconnect(*channel_, std::min(kConnectingTime, options_.deadline / 4));
    context->set_wait_for_ready(!fallback);  // With nothing else to do, it may as well wait.
    v1::GetActionResponse response;
    const grpc::Status status = stub_->GetAction(context.get(), request, &response);
    if (!status.ok() && (!fallback || IsMistake(status))) {
      throw Error(status.error_code(), status.error_message());
    }

    is_known_ |= status.ok();
    is_away_ = status.error_code() == grpc::UNAVAILABLE;
    if (!response.assignment().empty()) episode.assignment = response.assignment();
    Decision decision = DecisionOf(response);
    if (!status.ok() || !fault.empty()) {
      FallBack(*fallback, fault, status, &decision);
      decision.is_own_action = fallback == &own_action;
    } else {
      action_size_ = decision.action.size();
      CheckFallbackSize();
    }

    const bool is_news = !decision.error.empty() || response.rate_limited();
    const bool fits = decision.action.size() == action_size_;
    episode.last_action = is_news && fits ? decision.action : std::vector<float>();
    episode.steps++;
    episode.infeasible += !decision.feasible;
    episode.out_of_distribution += decision.out_of_distribution;
    episode.shielded += decision.shielded;
    episode_ = std::move(episode);
    may_apply_own_action_ = decision.is_own_action || !decision.error.empty();
    return decision;
  }

  bool EndEpisode(Result last, const std::vector<float>& final_observation, bool terminated) {
    Episode episode = std::exchange(episode_, Episode());
    may_apply_own_action_ = true;
    if (options_.robot_id.empty() || episode.steps == 0) return SendOutcomes();

    v1::EndEpisodeRequest request;
    request.set_fault(Screen(&last));
    episode.Add(last);
    AddResult(episode, last, &request);
    request.set_robot_id(options_.robot_id);
    request.set_episode_id(episode.id);
    request.set_assignment(episode.assignment);
    request.mutable_final_observation()->Add(final_observation.begin(), final_observation.end());
    request.set_terminated(terminated);
    request.set_steps(episode.steps);
    request.set_infeasible_steps(episode.infeasible);
    request.set_out_of_distribution_steps(episode.out_of_distribution);
    request.set_shielded_steps(episode.shielded);
    if (episode.reward) request.set_total_reward(*episode.reward);
    if (episode.cost) {
      request.set_total_cost(*episode.cost);
      request.mutable_total_named_costs()->insert(episode.named_costs.begin(),
                                                  episode.named_costs.end());
    }

    if (outcomes_.size() == kMostWaitingOutcomes) outcomes_.pop_front();
    outcomes_.push_back(std::move(request));
    return SendOutcomes();
  }

 private:
  static std::string Unusable(const std::string& fault) {
    return "A signal is unusable: " + fault + ".";
  }

  static void FallBack(const std::vector<float>& action, const std::string& fault,
                       const grpc::Status& status, Decision* decision) {
    decision->action = action;
    decision->feasible = false;
    decision->cost_value = std::nanf("");
    decision->risk = 1;
    decision->error = fault.empty() ? "No answer: " + status.error_message() : Unusable(fault);
    auto& alerts = decision->alerts;
    if (!fault.empty() && !std::count(alerts.begin(), alerts.end(), "bad_signal")) {
      alerts.emplace_back("bad_signal");
    }
  }

  // At once, and not when the fallback is first needed.
  void CheckFallbackSize() const {
    const auto& fallback = options_.fallback_action;
    if (fallback && action_size_ && fallback->size() != action_size_) {
      throw Error(grpc::INVALID_ARGUMENT,
                  "The fallback action must have as many values as the "
                  "policy's: " +
                      std::to_string(action_size_) + ".");
    }
  }

  const std::vector<float>* FallbackFor(const std::vector<float>& own_action) const {
    if (options_.falls_back_on_own_action && !own_action.empty() && AreUsable(own_action)) {
      return &own_action;
    }
    return options_.fallback_action ? &*options_.fallback_action : nullptr;
  }

  v1::GetActionRequest RequestFor(const Episode& episode, const Result& last) const {
    v1::GetActionRequest request;
    request.set_policy(options_.policy);
    if (options_.shield) request.set_shield(*options_.shield);
    if (options_.robot_id.empty()) return request;

    request.set_robot_id(options_.robot_id);
    request.set_episode_id(episode.id);
    // With "?", the server sends the assignment again if its first answer was lost.
    request.set_assignment(episode.assignment.empty() ? "?" : episode.assignment);
    request.set_step(episode.steps);
    AddResult(episode, last, &request);
    if (episode.reward && episode.steps) request.set_reward_so_far(*episode.reward);
    if (episode.cost) {
      request.set_cost_so_far(static_cast<float>(*episode.cost));
      for (const auto& [name, total] : episode.named_costs) {
        (*request.mutable_named_costs_so_far())[name] = static_cast<float>(total);
      }
    }
    return request;
  }

  std::unique_ptr<grpc::ClientContext> NewContext(std::chrono::microseconds time) const {
    auto context = std::make_unique<grpc::ClientContext>();
    context->set_deadline(std::chrono::system_clock::now() + time);
    AddToken(options_.server, context.get());
    return context;
  }

  bool SendOutcomes() {
    const std::chrono::milliseconds time = outcomes_.size() > 1 ? kHastyTime : kEndingTime;
    const auto due = std::chrono::steady_clock::now() + time;
    while (!outcomes_.empty()) {
      const auto left = due - std::chrono::steady_clock::now();
      const auto context = NewContext(std::chrono::duration_cast<std::chrono::microseconds>(left));
      context->set_wait_for_ready(true);
      v1::EndEpisodeResponse response;
      const grpc::Status status = stub_->EndEpisode(context.get(), outcomes_.front(), &response);
      if (!status.ok() && !IsMistake(status)) return false;
      outcomes_.pop_front();
      // NOT_FOUND is for an episode that the fallback drove throughout: no policy's outcome.
      if (!status.ok() && status.error_code() != grpc::NOT_FOUND) {
        throw Error(status.error_code(), status.error_message());
      }
    }
    return true;
  }

  const ClientOptions options_;
  const std::shared_ptr<grpc::Channel> channel_;
  const std::unique_ptr<v1::PolicyService::Stub> stub_;
  Episode episode_;
  std::deque<v1::EndEpisodeRequest> outcomes_;
  size_t action_size_ = 0;  // As the policy last gave it.
  bool is_known_ = false;   // Whether a server has answered.
  bool is_away_ = false;    // Whether the last call found no server.
  // An unusable own action is a fault only where it may be applied: not once a policy has answered.
  bool may_apply_own_action_ = true;
};

Client::Client(ClientOptions options)
    : implementation_(std::make_unique<Implementation>(std::move(options))) {}

Client::~Client() = default;

Decision Client::Act(const std::vector<float>& observation, const Result& last,
                     const std::vector<float>& own_action) {
  return implementation_->Act(observation, last, own_action);
}

bool Client::EndEpisode(const Result& last, const std::vector<float>& final_observation,
                        bool terminated) {
  return implementation_->EndEpisode(last, final_observation, terminated);
}

}  // namespace fawac
