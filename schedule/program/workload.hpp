#pragma once

#include <cstdint>
#include <memory>

#include "attn2d/schedule/program/data_type.hpp"
#include "attn2d/schedule/tokens/mask.hpp"

namespace attn2d {

inline constexpr int kMaxRanks = 32768;
inline constexpr int kMaxHeads = 4096;
inline constexpr int kMaxHeadDim = 4096;
inline constexpr int kMaxLatentRank = 65536;
inline constexpr int kMaxBatch = 65536;

/// The heads [begin, end).
struct HeadRange {
  int begin = 0;
  int end = 0;

  constexpr int size() const { return end - begin; }
  bool operator==(const HeadRange&) const = default;
};

/// The heads in both; empty when there are none.
HeadRange common_heads(HeadRange left, HeadRange right);

constexpr HeadRange kv_heads_read_by(HeadRange query_heads, int group_size) {
  const int begin = query_heads.begin / group_size;
  return {begin, query_heads.size() > 0 ? (query_heads.end - 1) / group_size + 1 : begin};
}

/// One vector for each token, from which all heads' keys and values are made (DeepSeek-V2).
struct Latent {
  int rank = 0;    ///< the part that a matrix expands; 0: there is no latent
  int rotary = 0;  ///< the rest, which is the end of every head's key as it is

  int width() const { return rank + rotary; }
  explicit operator bool() const { return rank > 0; }
  bool operator==(const Latent&) const = default;
};

/// Attention to some of the visible keys (DeepSeek-V3.2), or to entries that pool them (V4).
struct Sparsity {
  int top_k = 0;  ///< the keys or entries that a query keeps; 0: all
  // The indexer that scores them. It has no width in a layer that reuses an earlier selection.
  int index_heads = 0;
  int index_dim = 0;
  /// Tokens in an entry, which is both key and value. Each holds an equal share of its numbers.
  int pool = 1;
  int local = 0;  ///< the last tokens, which a query also sees one by one

  explicit operator bool() const { return top_k > 0 || pool > 1; }
  bool operator==(const Sparsity&) const = default;
};

/// One layer's attention, and how many ranks share it.
struct Workload {
  std::int64_t seq = 1;
  int batch = 1;
  int heads = 1;
  int kv_heads = 1;
  int head_dim = 1;  ///< of Q and K
  int v_head_dim = 1;
  DataType type = DataType::kBf16;
  Mask mask = Mask::causal();
  bool training = true;  ///< false: the forward pass alone
  int ranks = 1;
  /// Neighbouring ranks that share a node. It steers placements, not what an algorithm sends.
  int ranks_per_node = 1;
  /// Tokens stay put from layer to layer. So where layers differ, an algorithm that places tokens
  /// by their cost goes by this layer's heads and mask.
  std::shared_ptr<const Workload> leading_layer = nullptr;
  /// Tokens before the `seq` new ones, whose keys and values the ranks hold already.
  std::int64_t cached = 0;
  /// A later turn will build on these keys, so they must lie as a cache's do even if it is empty.
  bool keeps_cache = false;
  /// Where set, K holds it, as one head that all queries read, and there is no V. The sizes above
  /// are those of the keys and values that it expands to.
  Latent latent;
  Sparsity sparsity;

  bool has_cache() const { return cached > 0 || keeps_cache; }
  bool decodes() const { return cached > 0 && seq == 1; }
  std::int64_t total_tokens() const { return cached + seq; }
  Interval query_positions() const { return {cached, cached + seq}; }
  Interval key_positions() const { return {0, cached + seq}; }
  /// Whether kernels take keys and values that are made from the latent. Sparse ones take the
  /// latent itself, and its matrix is absorbed into Q and O.
  bool expands_latent() const { return latent && !sparsity; }
  /// The heads of K, as it travels.
  int key_heads() const { return latent ? 1 : kv_heads; }
  /// Query heads that share one of those.
  int group_size() const { return heads / key_heads(); }
  /// The kv heads that these query heads read.
  HeadRange kv_heads_of(HeadRange query_heads) const;
};

/// The same attention, on keys and values that were expanded beforehand.
Workload with_expanded_keys(Workload workload);

/// Throws InputError for a shape that no algorithm can take, or one past the limits above.
void validate(const Workload& workload);

}  // namespace attn2d
