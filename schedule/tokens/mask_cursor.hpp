#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "attn2d/schedule/tokens/mask.hpp"

// A mask's two parts apart, for loops that ask about every document of a pack.
namespace attn2d {

/// Within a document, a query sees the keys with begin <= key - query < end.
struct Band {
  explicit Band(const Mask& mask) {
    const std::int64_t window = mask.window() > 0 ? mask.window() : kMaxTokens;
    begin = 1 - window;
    end = mask.is_causal() ? 1 : window;
  }

  /// Whether every query sees its document's first key.
  bool reaches_start() const { return begin == 1 - kMaxTokens; }
  bool reaches_end() const { return end == kMaxTokens; }

  std::int64_t begin;
  std::int64_t end;
};

/// Finds a position's document, quickly where that is near the last.
class DocumentCursor {
 public:
  /// The mask must outlive it.
  explicit DocumentCursor(const Mask& mask) : ends_(mask.document_ends()), end_(ends_.begin()) {}

  /// Without documents, or past the last, it reaches to kMaxTokens.
  Interval document_of(std::int64_t position) {
    constexpr int kMostSteps = 16;  // before a bisection is quicker
    if ((end_ != ends_.begin() && end_[-1] > position) ||
        (ends_.end() - end_ > kMostSteps && end_[kMostSteps] <= position)) {
      end_ = std::ranges::upper_bound(ends_, position);
    }
    while (end_ != ends_.end() && *end_ <= position) ++end_;
    return {end_ == ends_.begin() ? 0 : end_[-1], end_ == ends_.end() ? kMaxTokens : *end_};
  }

 private:
  std::span<const std::int64_t> ends_;
  std::span<const std::int64_t>::iterator end_;
};

}  // namespace attn2d
