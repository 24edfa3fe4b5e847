#include "attn2d/schedule/program/shards.hpp"

namespace attn2d {

std::optional<TokenSet> shard_of(const Schedule& schedule, int rank) {
  if (schedule.splits_weights) return std::nullopt;
  const Buffers inputs = schedule.program(rank).inputs;
  for (const Buffer& input : inputs) {
    if (schedule.workload.has_cache() && is_key_side(input.tensor)) continue;
    if (!(input.tokens == inputs.front().tokens)) return std::nullopt;
  }
  return inputs.front().tokens;
}

}  // namespace attn2d
