// A ring of records for one writer and one reader, neither of which ever waits for the other.
#ifndef FAWAC_STEP_QUEUE_H_
#define FAWAC_STEP_QUEUE_H_

#include <algorithm>
#include <atomic>
#include <cmath>
#include <vector>

#include "fawac/reporter.h"

namespace fawac {

class StepQueue {
 public:
  StepQueue(size_t slots, size_t observation_dim, size_t action_dim)
      : observation_dim_(observation_dim),
        width_(observation_dim + action_dim),
        records_(slots),
        signals_(slots * width_) {}

  // As Reporter::Push.
  bool Push(const Record& record, const float* observation, const float* action,
            bool is_important) noexcept {
    const uint64_t written = written_.load(std::memory_order_relaxed);
    const uint64_t used = written - read_.load(std::memory_order_acquire);
    if (used >= (is_important ? records_.size() : records_.size() / 2)) return false;

    const size_t slot = written % records_.size();
    records_[slot] = record;
    float* row = signals_.data() + slot * width_;
    std::fill_n(row, width_, NAN);
    if (observation) std::copy_n(observation, observation_dim_, row);
    if (action) std::copy_n(action, width_ - observation_dim_, row + observation_dim_);
    written_.store(written + 1, std::memory_order_release);
    return true;
  }

  // Calls `take` with each record that waits, and its observation followed by its action.
  template <typename Take>
  void Drain(Take take) {
    const uint64_t written = written_.load(std::memory_order_acquire);
    for (uint64_t read = read_.load(std::memory_order_relaxed); read < written; read++) {
      const size_t slot = read % records_.size();
      take(records_[slot], signals_.data() + slot * width_);
      read_.store(read + 1, std::memory_order_release);
    }
  }

 private:
  static_assert(std::atomic<uint64_t>::is_always_lock_free);

  const size_t observation_dim_;
  const size_t width_;
  std::vector<Record> records_;
  std::vector<float> signals_;
  // On cache lines of their own, since each is written by another thread.
  alignas(64) std::atomic<uint64_t> written_{0};
  alignas(64) std::atomic<uint64_t> read_{0};
};

}  // namespace fawac

#endif
