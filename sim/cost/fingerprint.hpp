#pragma once

#include <bit>
#include <cstdint>
#include <type_traits>

namespace attn2d {

/// 64 bits that stand for a value. Sums of fingerprints stand for multisets.
using Fingerprint = std::uint64_t;

/// Depends on the order of the values. The scrambling is SplitMix64's.
template <typename... Values>
Fingerprint fingerprint(Values... values) {
  Fingerprint state = 0;
  const auto absorb = [&state](auto value) {
    if constexpr (std::is_floating_point_v<decltype(value)>) {
      state ^= std::bit_cast<Fingerprint>(value);
    } else {
      state ^= static_cast<Fingerprint>(value);
    }
    state += 0x9e3779b97f4a7c15;
    state = (state ^ (state >> 30)) * 0xbf58476d1ce4e5b9;
    state = (state ^ (state >> 27)) * 0x94d049bb133111eb;
    state ^= state >> 31;
  };
  (absorb(values), ...);
  return state;
}

}  // namespace attn2d
