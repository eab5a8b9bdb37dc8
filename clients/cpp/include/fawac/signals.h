// What both clients take for a usable value, and for a run that is too long.
#ifndef FAWAC_SIGNALS_H_
#define FAWAC_SIGNALS_H_

#include <cmath>
#include <cstdint>
#include <cstring>

// A run that never ends is reported as a new episode after about this many steps, since float32
// counts no further. Tests make it less.
#ifndef FAWAC_LONGEST_RUN
#define FAWAC_LONGEST_RUN (1u << 24)
#endif

namespace fawac {

constexpr float kLargestSignal = 1e18f;

// It looks at the bits, since under -ffast-math a comparison may assume that there is no NaN.
inline bool IsUsable(float value) noexcept {
  constexpr uint32_t kExponent = 0x7f800000;
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  const volatile uint32_t exponent = bits & kExponent;
  return exponent != kExponent && std::fabs(value) < kLargestSignal;
}

inline bool IsCost(float value) noexcept { return IsUsable(value) && value >= 0; }

}  // namespace fawac

#endif
