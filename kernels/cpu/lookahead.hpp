#pragma once

#include <cstddef>
#include <span>

namespace attn2d::cpu {

inline constexpr int kCacheLineBytes = 64;

/// Asks for a cache line to be brought into the level 2 cache.
[[gnu::always_inline]] inline void prefetch_line(const std::byte* address) {
  __builtin_prefetch(address, 0, 2);
}

/// Memory that will be needed soon. Asking for all of it at once would stall, so matrix products
/// fetch a little before each register tile.
class Lookahead {
 public:
  Lookahead() = default;
  explicit Lookahead(std::span<const std::byte> memory) : left_(memory) {}

  void advance() {
    constexpr std::size_t kStepBytes = 8 * kCacheLineBytes;
    if (left_.size() < kStepBytes) return;
#pragma GCC unroll 8
    for (std::size_t at = 0; at < kStepBytes; at += kCacheLineBytes) prefetch_line(&left_[at]);
    left_ = left_.subspan(kStepBytes);
  }

 private:
  std::span<const std::byte> left_;
};

}  // namespace attn2d::cpu
