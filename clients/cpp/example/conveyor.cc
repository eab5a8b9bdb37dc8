// Drives the tutorial's conveyor belt at 1 kHz, which is 200 times its real speed. In the last
// episode the belt slips.
//
//   conveyor [EPISODES]      with $FAWAC_SERVER, $FAWAC_TOKEN and $FAWAC_TLS_CA where they are
//   needed
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <thread>

#include "fawac/on_robot.h"

static_assert(FAWAC_OBSERVATION_DIM == 2 && FAWAC_ACTION_DIM == 2 && FAWAC_COST_COUNT == 2,
              "Export a bundle of the tutorial.");

namespace {

constexpr std::chrono::milliseconds kPeriod(1);

// As in clients/examples/conveyor.py.
struct Belt {
  float sensors[2];  // Its speed in rpm, and its motor's temperature.
  float costs[2] = {0, 0};
  float reward = 0;
  float grip = 1;

  void Apply(const float* action) {
    auto& [rpm, degrees] = sensors;
    const float volts = action[0];
    const float watts = action[1];
    rpm += 0.3f * (20 * grip * volts - rpm);
    degrees += volts * volts / 250 - (0.04f + 0.004f * watts) * (degrees - 20);
    reward = -std::abs(900 - rpm) - 2 * watts;
    costs[0] = std::max(degrees - 70, 0.0f) / 100;
    costs[1] = watts > 9;
  }
};

}  // namespace

int main(int argc, char** argv) try {
  const int episodes = argc > 1 ? std::atoi(argv[1]) : 50;
  std::mt19937 random(0);
  const auto between = [&](float low, float high) {
    return std::uniform_real_distribution(low, high)(random);
  };

  fawac::OnRobot robot({fawac::Server::FromEnvironment(), "belt-cpp"});
  double reward = 0;
  int alerted_episodes = 0;

  // Nothing in this loop allocates or waits, but for its own sleep.
  auto due = std::chrono::steady_clock::now();
  for (int episode = 0; episode < episodes; episode++) {
    Belt belt{{between(0, 200), between(20, 45)}};
    uint32_t alerts = 0;
    for (int step = 0; step < FAWAC_EPISODE_STEPS; step++) {
      std::this_thread::sleep_until(due += kPeriod);
      if (episode + 1 == episodes && step == 30) belt.grip = 0.5f;

      // The belt's own thermostat, which a bundle with no actor answers with.
      const float warmth = belt.sensors[1] + between(-1.7f, 1.7f) - 55;
      const float own_action[] = {24 - 0.3f * warmth, 6 + 0.1f * warmth};

      const fawac_decision& decision =
          robot.Step({belt.sensors, belt.costs, nullptr, own_action}, belt.reward);
      belt.Apply(decision.action);
      reward += belt.reward;
      alerts |= decision.alerts;
    }
    robot.EndEpisode(belt.costs, belt.reward);
    alerted_episodes += alerts != 0;
  }

  std::printf("%s ran %d episodes, with a mean reward of %.0f. %d raised an alert.\n",
              FAWAC_POLICY_NAME, episodes, reward / episodes, alerted_episodes);
  if (!robot.reporter().Flush(std::chrono::seconds(5))) {
    std::printf("The server has not had the reports: %s\n", robot.reporter().last_error().c_str());
    return 1;
  }
} catch (const fawac::Error& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 2;
}
