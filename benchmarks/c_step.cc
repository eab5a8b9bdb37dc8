// Times a step of an export and a run of onnxruntime's C++ API, in turn, on one episode's steps.
// A loop of fixed work, about as long as the step, shows what the machine's interrupts add.
//
//   c_step POLICY.onnx OBSERVATIONS
#include <onnxruntime_cxx_api.h>
#include <time.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <fstream>
#include <vector>

#include "fawac_policy.h"

namespace {

constexpr int kEpisodes = 500;
using Observation = std::array<float, FAWAC_OBSERVATION_DIM>;

double Microseconds(clockid_t clock) {
  timespec now;
  clock_gettime(clock, &now);
  return 1e6 * static_cast<double>(now.tv_sec) + 1e-3 * static_cast<double>(now.tv_nsec);
}

double Quantile(std::vector<double> values, double share) {
  std::sort(values.begin(), values.end());
  return values[static_cast<size_t>(share * static_cast<double>(values.size()))];
}

void FixedWork(int turns) {
  volatile float sum = 0;
  for (int i = 0; i < turns; i++) sum = sum + 1;
}

struct Times {
  std::vector<double> elapsed, cpu;

  template <typename Call>
  void Add(Call call) {
    const double cpu_before = Microseconds(CLOCK_THREAD_CPUTIME_ID);
    const double before = Microseconds(CLOCK_MONOTONIC);
    call();
    const double after = Microseconds(CLOCK_MONOTONIC);
    cpu.push_back(Microseconds(CLOCK_THREAD_CPUTIME_ID) - cpu_before);
    elapsed.push_back(after - before);
  }

  // Prints the median elapsed time; and as multiples of the median CPU time, its p99.9 and that
  // of the slowest step, where a step's time is its median over the repeats of `period` steps.
  void Print(size_t period) const {
    double slowest = 0;
    for (size_t step = 0; step < period; step++) {
      std::vector<double> repeats;
      for (size_t at = step; at < cpu.size(); at += period) repeats.push_back(cpu[at]);
      slowest = std::max(slowest, Quantile(repeats, 0.5));
    }
    const double usual = Quantile(cpu, 0.5);
    std::printf("%f %f %f\n", Quantile(elapsed, 0.5), Quantile(cpu, 0.999) / usual,
                slowest / usual);
  }
};

}  // namespace

int main(int, char** argv) {
  std::vector<Observation> steps;
  std::ifstream file(argv[2], std::ios::binary);
  for (Observation row; file.read(reinterpret_cast<char*>(row.data()), sizeof row);) {
    steps.push_back(row);
  }

  Ort::Env environment(ORT_LOGGING_LEVEL_ERROR);
  Ort::SessionOptions options;
  options.SetIntraOpNumThreads(1);
  Ort::Session session(environment, argv[1], options);

  // Its quickest form: tensors that are made once, and only the outputs that a step needs.
  Observation observation;
  std::array<float, FAWAC_ACTION_DIM> action;
  std::array<float, 3> values;
  const auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
  const auto tensor = [&](float* data, int64_t size, size_t rank) {
    const int64_t shape[] = {1, size};
    return Ort::Value::CreateTensor(memory, data, static_cast<size_t>(size), shape, rank);
  };
  const Ort::Value input = tensor(observation.data(), FAWAC_OBSERVATION_DIM, 2);
  Ort::Value outputs[] = {tensor(action.data(), FAWAC_ACTION_DIM, 2), tensor(&values[0], 1, 1),
                          tensor(&values[1], 1, 1), tensor(&values[2], 1, 1)};
  const char* input_name = "observation";
  const char* output_names[] = {"action", "cost_value", "novelty", "surprise"};
  const Ort::RunOptions run_options;

  static fawac_state state;
  fawac_decision decision;
  Times ours, theirs, fixed;
  int turns = 1000;
  for (int episode = 0; episode < kEpisodes; episode++) {
    const float cost = episode % 5 ? 0.0f : 0.5f;  // Each fifth raises alerts, and the shield.
    fawac_reset(&state, 1);
    for (const Observation& row : steps) {
      ours.Add([&] { fawac_step(&state, row.data(), cost, nullptr, &decision); });
    }
    for (const Observation& row : steps) {
      observation = row;
      theirs.Add(
          [&] { session.Run(run_options, &input_name, &input, 1, output_names, outputs, 4); });
    }
    for (size_t step = 0; step < steps.size(); step++) fixed.Add([&] { FixedWork(turns); });
    if (episode == 0) turns *= Quantile(ours.elapsed, 0.5) / Quantile(fixed.elapsed, 0.5);
  }
  for (const Times* each : {&ours, &theirs, &fixed}) each->Print(5 * steps.size());
}
