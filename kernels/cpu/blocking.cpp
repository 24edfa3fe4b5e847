#include "attn2d/kernels/cpu/blocking.hpp"

namespace attn2d::cpu {
namespace {

/// Larger blocks fetch the streamed side less often, until they fall out of the level 2 cache.
constexpr std::int64_t kBlockBytes = 640 << 10;
/// Under a causal mask tasks are unequal, so each thread needs several to end with the others.
constexpr int kTasksPerThread = 4;

}  // namespace

Blocking::Blocking(std::int64_t tokens, std::int64_t heads, int token_floats, int threads)
    : tokens_(static_cast<std::int32_t>(tokens)), heads_(heads) {
  const std::int64_t panels = divide_up(tokens, kPanelWidth);
  const std::int64_t panel_bytes = std::int64_t{token_floats} * kPanelWidth * sizeof(float);
  std::int64_t most = std::min(panels, kBlockBytes / panel_bytes);
  if (threads > 1) most = std::min(most, panels * heads / (kTasksPerThread * threads));
  panels_per_block_ = static_cast<int>(std::max<std::int64_t>(most, 1));
}

void PanelMask::reset(const RowRange* seen, RowRange tokens) {
  tokens_ = tokens;
  for (int column = 0; column < kPanelWidth; ++column) {
    const RowRange range = column < size_of(tokens) ? seen[tokens.begin + column] : RowRange{};
    ranges_.begin[column] = range.begin;
    ranges_.end[column] = range.end;
  }
}

ScoreTile PanelMask::clip(RowRange streamed, float* scores, float scale) const {
  const int last = size_of(tokens_) - 1;
  const RowRange first_sees{ranges_.begin[0], ranges_.end[0]};
  const RowRange last_sees{ranges_.begin[last], ranges_.end[last]};
  const RowRange rows{std::max(streamed.begin, first_sees.begin),
                      std::min(streamed.end, last_sees.end)};
  const TileClass kind = classify_tile(first_sees, last_sees, rows);
  return {.scores = scores,
          .rows = kind == TileClass::kEmpty ? RowRange{} : rows,
          .columns = padded_columns(size_of(tokens_)),
          .mask = kind == TileClass::kFull ? nullptr : &ranges_,
          .scale = scale};
}

}  // namespace attn2d::cpu
