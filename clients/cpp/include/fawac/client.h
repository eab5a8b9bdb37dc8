// Asks a server for each action. A step allocates and waits, so for a real-time thread use OnRobot.
#ifndef FAWAC_CLIENT_H_
#define FAWAC_CLIENT_H_

#include <chrono>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fawac/server.h"

namespace fawac {

struct ClientOptions {
  Server server;
  std::string robot_id;  // Without it there are no episodes, alerts or experiments.
  std::string policy;    // Leave it empty to take part in an A/B test.
  std::chrono::microseconds deadline = std::chrono::seconds(1);
  std::optional<bool> shield;  // By default, as the server is set.

  // What answers when the server does not, or a value is unusable. With neither, Act throws.
  bool falls_back_on_own_action = false;  // At a step that has a usable one.
  std::optional<std::vector<float>> fallback_action;
};

// What an action earned and cost, and what the motors got if that was not the answer.
struct Result {
  std::optional<float> reward;
  std::optional<float> cost;
  std::map<std::string, float> named_costs;  // In place of `cost`.
  std::vector<float> applied_action;
};

struct Decision {
  std::vector<float> action;
  float cost_value = 0;  // V_c; of several costs, that of the one nearest to its kappa.
  float kappa = 0;
  bool feasible = false;  // Never, if the fallback answered.
  bool out_of_distribution = false;
  bool shielded = false;
  bool is_own_action = false;
  float risk = 1;
  std::vector<std::string> alerts;  // The kinds that are firing.
  std::string policy;
  std::string policy_version;
  std::string error;  // Why the fallback answered; empty if it did not.

  bool trusted() const { return feasible && !out_of_distribution; }
};

// One robot's client, for one thread.
class Client {
 public:
  // Throws Error if a certificate cannot be read.
  explicit Client(ClientOptions options);
  ~Client();

  // Returns the action for an observation. `last` is about the step before, so an episode's first
  // has none. Throws Error for a wrong length or name, or a token that is refused, even with a
  // fallback; and if there is no answer and no fallback.
  Decision Act(const std::vector<float>& observation, const Result& last = {},
               const std::vector<float>& own_action = {});

  // Ends the episode, and returns whether every outcome so far is stored. Up to 1,000 that are not
  // wait in memory, and are sent at the next call. `terminated` is false if time ran out.
  bool EndEpisode(const Result& last = {}, const std::vector<float>& final_observation = {},
                  bool terminated = false);

 private:
  class Implementation;
  std::unique_ptr<Implementation> implementation_;
};

}  // namespace fawac

#endif
