#pragma once

#include <algorithm>
#include <cstdint>

#include "attn2d/kernels/cpu/scratch.hpp"

// How both passes cut their work. A task keeps a *block* of panels in the level 2 cache, and
// streams *tiles* of the other side's rows past them: queries in the panels going forward, keys
// going back.
namespace attn2d::cpu {

inline constexpr int kStreamedRows = 96;

constexpr int size_of(RowRange rows) { return rows.end - rows.begin; }

/// Part `index` of `rows` cut into parts of `step`.
constexpr RowRange part_of(RowRange rows, int step, std::int64_t index) {
  const auto begin = static_cast<std::int32_t>(rows.begin + index * step);
  return {begin, std::min(begin + step, rows.end)};
}

/// From the first row that any of `tokens` sees to the last; end <= begin if there is none.
constexpr RowRange reach_of(const RowRange* seen, RowRange tokens) {
  return {seen[tokens.begin].begin, seen[tokens.end - 1].end};
}

/// The tokens of every head, cut into blocks.
class Blocking {
 public:
  /// `heads` counts those of all sequences, and `token_floats` is what panels hold of one token.
  Blocking(std::int64_t tokens, std::int64_t heads, int token_floats, int threads);

  int panels_per_block() const { return panels_per_block_; }
  std::int64_t blocks_per_head() const {
    return divide_up(tokens_, panels_per_block_ * kPanelWidth);
  }
  std::int64_t tasks() const { return blocks_per_head() * heads_; }
  RowRange block(std::int64_t index) const {
    return part_of({0, tokens_}, panels_per_block_ * kPanelWidth, index);
  }

 private:
  std::int32_t tokens_;
  std::int64_t heads_;
  int panels_per_block_;
};

/// Which tokens a panel holds, and what they see.
class PanelMask {
 public:
  /// `seen` has an entry for every token of the panels' side.
  void reset(const RowRange* seen, RowRange tokens);

  RowRange tokens() const { return tokens_; }
  /// The rows of `streamed` within this panel's reach, perhaps none, and their mask.
  ScoreTile clip(RowRange streamed, float* scores, float scale) const;

 private:
  ColumnRanges ranges_;
  RowRange tokens_;
};

}  // namespace attn2d::cpu
