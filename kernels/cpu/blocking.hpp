#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "attn2d/kernels/cpu/scratch.hpp"

// How both passes cut their work. A task owns a *block* of panels: queries going forward, keys
// going back. It loads the other side a *chunk* of rows at a time, which stays in the level 2 cache
// while each panel in turn meets it, a *tile* of scores at a time, in the level 1 cache.
namespace attn2d::cpu {

inline constexpr int kScoreTileRows = 96;
/// At head size 128, a chunk of keys and values still fits a level 2 cache of 512 KiB.
inline constexpr int kChunkRows = 4 * kScoreTileRows;

/// Rows of memory for a chunk of `streamed_rows`. Going back, it also stages a panel's rows.
constexpr int chunk_capacity(std::int64_t streamed_rows) {
  return static_cast<int>(std::clamp<std::int64_t>(streamed_rows, kPanelWidth, kChunkRows));
}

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
  /// See reach_of.
  RowRange reach() const { return {first_sees_.begin, last_sees_.end}; }
  /// The rows within this panel's reach; end <= begin if there are none.
  RowRange clip(RowRange rows) const {
    return {std::max(rows.begin, reach().begin), std::min(rows.end, reach().end)};
  }
  ScoreTile tile(RowRange rows, float* scores, float scale) const {
    const bool full = classify_tile(first_sees_, last_sees_, rows) == TileClass::kFull;
    return {scores, rows, padded_columns(size_of(tokens_)), full ? nullptr : &ranges_, scale};
  }

 private:
  ColumnRanges ranges_;
  RowRange tokens_;
  RowRange first_sees_, last_sees_;
};

/// Calls visit(panel, tile, lookahead) for every tile that `panels` see of `chunk`. The lookahead
/// fetches the next panel. A Panel has a `mask` and knows its `memory`.
template <typename Panel, typename Visit>
void for_each_tile(std::span<const Panel> panels, RowRange chunk, float* scores, float scale,
                   const Visit& visit) {
  for (std::size_t index = 0; index < panels.size(); ++index) {
    Lookahead lookahead(panels[(index + 1) % panels.size()].memory);
    const PanelMask& mask = *panels[index].mask;
    const RowRange rows = mask.clip(chunk);
    for (int tile = 0; tile < divide_up(size_of(rows), kScoreTileRows); ++tile) {
      visit(panels[index], mask.tile(part_of(rows, kScoreTileRows, tile), scores, scale),
            lookahead);
    }
  }
}

}  // namespace attn2d::cpu
