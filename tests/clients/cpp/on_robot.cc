// Drives an OnRobot from lines of standard input, and prints a line for each:
//
//   act COUNT REWARD COSTS... OBSERVATION...    the last action, and the alerts' bits
//   end REWARD COSTS...
//   flush MILLISECONDS                          if all was sent, steps dropped, if stopped,
//   outcomes dropped
//
// It exits with 3 if a step allocates.
#include "fawac/on_robot.h"

#include <cstdlib>
#include <iostream>
#include <string>

thread_local bool is_real_time = false;

extern "C" void* __libc_malloc(size_t);
extern "C" void* malloc(size_t size) noexcept {
  if (is_real_time) std::_Exit(3);
  return __libc_malloc(size);
}

float Read() {
  std::string word;
  std::cin >> word;
  return std::stof(word);
}

int main(int, char** argv) {
  fawac::OnRobot robot({fawac::Server::FromEnvironment(), "r", std::atoi(argv[1])});
  for (std::string command; std::cin >> command; std::cout << std::endl) {
    const int count = command == "end" ? 0 : static_cast<int>(Read());
    if (command == "flush") {
      std::cout << robot.reporter().Flush(std::chrono::milliseconds(count)) << ' ';
      const fawac::ReporterStatus status = robot.reporter().status();
      std::cout << status.dropped_steps << ' ' << status.is_policy_stopped << ' '
                << status.dropped_outcomes;
      continue;
    }

    const float reward = Read();
    float costs[FAWAC_COST_COUNT];
    float observation[FAWAC_OBSERVATION_DIM];
    for (float& each : costs) each = Read();
    for (float& each : observation) each = count ? Read() : 0;
    fawac_decision decision{};
    is_real_time = true;
    for (int step = 0; step < count; step++)
      decision = robot.Step({observation, costs, nullptr, nullptr}, reward);
    if (command == "end") robot.EndEpisode(costs, reward);
    is_real_time = false;
    std::cout << decision.action[0] << ' ' << decision.alerts;
  }
}
