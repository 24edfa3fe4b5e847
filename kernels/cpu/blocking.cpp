#include "attn2d/kernels/cpu/blocking.hpp"

namespace attn2d::cpu {
namespace {

/// Larger blocks load each chunk less often; past this size that gains under 2%.
constexpr std::int64_t kBlockBytes = 5 << 20;
/// Under a causal mask tasks are unequal, so each thread needs several to end with the others.
constexpr int kTasksPerThread = 6;

}  // namespace

Blocking::Blocking(std::int64_t tokens, std::int64_t heads, int token_floats, int threads)
    : tokens_(static_cast<std::int32_t>(tokens)), heads_(heads) {
  const std::int64_t panels = std::max<std::int64_t>(divide_up(tokens, kPanelWidth), 1);
  const std::int64_t panel_bytes = std::int64_t{token_floats} * kPanelWidth * sizeof(float);
  std::int64_t most = std::min(panels, kBlockBytes / panel_bytes);
  if (threads > 1) most = std::min(most, panels * heads / (kTasksPerThread * threads));
  const std::int64_t blocks = divide_up(panels, std::max<std::int64_t>(most, 1));
  panels_per_block_ = static_cast<int>(divide_up(panels, blocks));
}

void PanelMask::reset(const RowRange* seen, RowRange tokens) {
  tokens_ = tokens;
  first_sees_ = seen[tokens.begin];
  last_sees_ = seen[tokens.end - 1];
  for (int column = 0; column < kPanelWidth; ++column) {
    const RowRange range = column < size_of(tokens) ? seen[tokens.begin + column] : RowRange{};
    ranges_.begin[column] = range.begin;
    ranges_.end[column] = range.end;
  }
}

}  // namespace attn2d::cpu
