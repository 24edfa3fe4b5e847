#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "attn2d/schedule/tokens/token_set.hpp"

namespace attn2d {

/// Reads a token set as TokenSet does, but in constant time near the last place that it read. A
/// zigzag shard of a pack has thousands of runs, which its readers walk in order.
class TokenCursor {
 public:
  /// The set must outlive it.
  explicit TokenCursor(const TokenSet& tokens) : tokens_(&tokens), parts_(tokens.progressions()) {}

  const TokenSet& tokens() const { return *tokens_; }

  std::int64_t count_below(std::int64_t position) {
    if (parts_.empty()) return 0;
    move_to(position);
    const Progression& part = parts_[index_];
    return first_row_ + (part.stride == 1
                             ? std::clamp<std::int64_t>(position - part.first, 0, part.size)
                             : part.count_below(position));
  }

  std::int64_t at(std::int64_t row) {
    for (int steps = 0; row < first_row_ || row >= first_row_ + parts_[index_].size; ++steps) {
      if (steps == kMostSteps) {
        jump_to(tokens_->at(row));
      } else if (row < first_row_) {
        first_row_ -= parts_[--index_].size;
      } else {
        first_row_ += parts_[index_++].size;
      }
    }
    const Progression& part = parts_[index_];
    return part.stride == 1 ? part.first + row - first_row_ : part.at(row - first_row_);
  }

  /// Extends `to` by a slice.
  void copy_rows(Interval rows, TokenSet& to) {
    while (rows.begin < rows.end) {
      const std::int64_t first = at(rows.begin);
      const std::int64_t end = std::min(rows.end, first_row_ + parts_[index_].size);
      if (parts_[index_].stride == 1) {
        to.extend(Interval{first, first + end - rows.begin});
      } else {
        to.extend(tokens_->slice({rows.begin, end}));
      }
      rows.begin = end;
    }
  }

 private:
  static constexpr int kMostSteps = 8;  ///< before a bisection is quicker

  /// To the last progression that starts at or before `position`, or else the first.
  void move_to(std::int64_t position) {
    for (int steps = 0; steps < kMostSteps; ++steps) {
      if (index_ + 1 < parts_.size() && parts_[index_ + 1].first <= position) {
        first_row_ += parts_[index_++].size;
      } else if (index_ > 0 && parts_[index_].first > position) {
        first_row_ -= parts_[--index_].size;
      } else {
        return;
      }
    }
    jump_to(position);
  }

  void jump_to(std::int64_t position) {
    const auto later = parts_.subspan(1);
    index_ = std::ranges::upper_bound(later, position, {}, &Progression::first) - later.begin();
    first_row_ = tokens_->count_below(parts_[index_].first);
  }

  const TokenSet* tokens_;
  std::span<const Progression> parts_;
  std::size_t index_ = 0;
  std::int64_t first_row_ = 0;  ///< of that progression
};

}  // namespace attn2d
