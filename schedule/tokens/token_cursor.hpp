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
    if (!is_in_place(position)) move_to(position);
    const Progression& part = parts_[index_];
    return first_row_ + (part.stride == 1
                             ? std::clamp<std::int64_t>(position - part.first, 0, part.size)
                             : part.count_below(position));
  }

  std::int64_t at(std::int64_t row) {
    if (row < first_row_ || row >= first_row_ + parts_[index_].size) move_to_row(row);
    const Progression& part = parts_[index_];
    return part.stride == 1 ? part.first + row - first_row_ : part.at(row - first_row_);
  }

  /// Extends `to` by a slice.
  void copy_rows(Interval rows, TokenSet& to) {
    if (rows.end - rows.begin == tokens_->size()) return to.extend(*tokens_);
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
  static constexpr int kMostSteps = 48;  ///< before a bisection is quicker

  bool is_ahead(std::int64_t position) const {
    return index_ + 1 < parts_.size() && parts_[index_ + 1].first <= position;
  }
  bool is_in_place(std::int64_t position) const {
    return !is_ahead(position) && (parts_[index_].first <= position || index_ == 0);
  }

  /// To the last progression that starts at or before `position`, or else the first.
  void move_to(std::int64_t position) {
    const std::size_t start = index_;
    if (is_ahead(position)) {
      do {
        first_row_ += parts_[index_++].size;
        if (index_ > start + kMostSteps) return jump_to(position);
      } while (is_ahead(position));
      return;
    }
    do {
      first_row_ -= parts_[--index_].size;
      if (index_ + kMostSteps < start) return jump_to(position);
    } while (index_ > 0 && parts_[index_].first > position);
  }

  void move_to_row(std::int64_t row) {
    const std::size_t start = index_;
    while (row >= first_row_ + parts_[index_].size) {
      first_row_ += parts_[index_++].size;
      if (index_ > start + kMostSteps) return jump_to(tokens_->at(row));
    }
    while (row < first_row_) {
      first_row_ -= parts_[--index_].size;
      if (index_ + kMostSteps < start) return jump_to(tokens_->at(row));
    }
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
