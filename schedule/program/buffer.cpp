#include "attn2d/schedule/program/buffer.hpp"

#include <fmt/core.h>

#include <array>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d {

const char* name_of(Tensor tensor) {
  constexpr std::array kNames{"Q", "K", "V", "O", "LSE", "dO", "delta", "dQ", "dK", "dV", "index"};
  return kNames.at(static_cast<std::size_t>(tensor));
}

bool is_key_side(Tensor tensor) {
  return tensor == Tensor::kK || tensor == Tensor::kV || tensor == Tensor::kDK ||
         tensor == Tensor::kDV || tensor == Tensor::kIndex;
}

bool is_row_statistic(Tensor tensor) { return tensor == Tensor::kLse || tensor == Tensor::kDelta; }

int dim_of(Tensor tensor, const Workload& workload) {
  using enum Tensor;
  if (is_row_statistic(tensor)) return 1;
  const Latent& latent = workload.latent;
  const int pool = workload.sparsity.pool;
  const bool absorbs = latent && !workload.expands_latent();
  switch (tensor) {
    case kQ:
    case kDQ:
      return absorbs ? latent.width() : workload.head_dim;
    case kK:
    case kDK:
      return divide_up(latent ? latent.width() : workload.head_dim, pool);
    case kV:
    case kDV:
      return latent || pool > 1 ? 0 : workload.v_head_dim;
    case kIndex:
      return divide_up(workload.sparsity.index_dim, pool * workload.key_heads());
    default:
      return absorbs ? latent.rank : workload.v_head_dim;
  }
}

bool Buffer::holds_same_as(const Buffer& other) const {
  return tensor == other.tensor && type == other.type && heads == other.heads &&
         batch == other.batch && dim == other.dim && tokens == other.tokens;
}

Buffer holding(Buffer buffer, const Shard& shard, const Workload& workload) {
  buffer.tokens = shard.tokens;
  buffer.heads = is_key_side(buffer.tensor) ? workload.kv_heads_of(shard.heads) : shard.heads;
  return buffer;
}

Buffer common_part(Buffer from, const Buffer& to) {
  if (to.tokens.size() < from.tokens.size()) from.tokens = to.tokens;
  from.heads = common_heads(from.heads, to.heads);
  return from;
}

std::int64_t total_bytes(const Buffers& buffers) {
  std::int64_t bytes = 0;
  for (const Buffer& buffer : buffers) bytes += buffer.bytes();
  return bytes;
}

std::string to_string(const Buffer& buffer) {
  const std::string heads = buffer.heads.size() > 0
                                ? fmt::format("{}..{}", buffer.heads.begin, buffer.heads.end - 1)
                                : "none";
  return fmt::format("{}#{}[tokens {}, heads {}, {}]", name_of(buffer.tensor), buffer.slot,
                     to_string(buffer.tokens), heads, name_of(buffer.type));
}

}  // namespace attn2d
