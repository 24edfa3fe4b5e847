#include "attn2d/sim/cost/kernel_cost.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

/// AttentionPassSpec's figures are for this head size.
constexpr double kReferenceHeadDim = 128;
/// With so many keys for each query, a forward kernel may split them.
constexpr double kFewQueriesRatio = 16;

/// Multiply-adds for one score: two products forward, and five backward.
double products_per_score(Pass pass, double head_dim, double v_head_dim) {
  return pass == Pass::kForward ? head_dim + v_head_dim : 3 * head_dim + 2 * v_head_dim;
}

/// On one of the GPU's processors.
double full_tile_seconds(const Topology& topology, const AttentionPassSpec& spec,
                         const KernelShape& shape) {
  const double multiple = topology.attention.head_dim_multiple;
  const auto padded = [multiple](int dim) { return std::ceil(dim / multiple) * multiple; };
  const double own =
      products_per_score(shape.pass, padded(shape.head_dim), padded(shape.v_head_dim));
  double softmax = products_per_score(shape.pass, kReferenceHeadDim, kReferenceHeadDim);
  // A wide head spreads the softmax over more products, but leaves room only for smaller tiles.
  if (std::max(shape.head_dim, shape.v_head_dim) > spec.widest_head)
    softmax = std::max(softmax, own);
  const double products = (1 - spec.softmax_share) * own + spec.softmax_share * softmax;
  const double side = topology.attention.tile;
  return 2 * products * side * side * topology.gpu.processors /
         (peak_flops_per_s(topology.gpu, shape.type) * spec.efficiency);
}

/// Few queries, as Flash-Decoding and Lean Attention run them: the heads of a kv head share tiles,
/// of half the height if that is enough, and the keys are dealt evenly to all processors.
double split_keys_seconds(const Topology& topology, const AttentionPassSpec& spec,
                          const KernelShape& shape, double read_s) {
  const double processors = topology.gpu.processors;
  const double rows = std::ceil(2 * shape.queries * shape.group_size / topology.attention.tile) / 2;
  const double all_rows = rows * shape.instances / shape.group_size;
  const double row_tiles = static_cast<double>(shape.tiles.full + shape.tiles.partial) /
                           static_cast<double>(shape.tiles.query_tiles);
  const double tile_s = full_tile_seconds(topology, spec, shape);
  const double arithmetic_s =
      std::max(all_rows * row_tiles / processors, std::min(rows, 1.0)) * tile_s;
  const double overhead_s =
      std::max(all_rows / processors, std::min(rows, 1.0)) * spec.row_overhead_tiles * tile_s;
  return std::hypot(arithmetic_s, read_s) + overhead_s;
}

}  // namespace

TileCounts kernel_tiles(const AttentionSpec& attention, const Mask& mask, const TokenSet& queries,
                        const TokenSet& keys) {
  if (attention.tile > 1) return count_tiles(mask, queries, keys, attention.tile, attention.tile);
  return {.full = count_visible_pairs(mask, queries, keys), .query_tiles = queries.size()};
}

KernelShape kernel_shape(const AttentionSpec& attention, Pass pass, const TokenSet& queries,
                         const TokenSet& keys, int heads, const Workload& workload) {
  return kernel_shape(attention, pass, queries.size(), keys.size(),
                      kernel_tiles(attention, workload.mask, queries, keys), heads, workload);
}

KernelShape kernel_shape(const AttentionSpec& attention, Pass pass, std::int64_t queries,
                         std::int64_t keys, const TileCounts& tiles, int heads,
                         const Workload& workload) {
  KernelShape shape;
  shape.pass = pass;
  shape.type = workload.type;
  shape.head_dim = workload.head_dim;
  shape.v_head_dim = workload.v_head_dim;
  shape.instances = static_cast<double>(workload.batch) * heads;
  shape.key_tiles = std::ceil(static_cast<double>(keys) / attention.tile);
  shape.queries = static_cast<double>(queries);
  const int group_size = workload.heads / workload.kv_heads;  // a latent has been expanded
  shape.group_size = std::clamp(heads, 1, group_size);
  shape.key_bytes = static_cast<double>(keys) * workload.batch *
                    static_cast<double>(divide_up(heads, group_size)) *
                    (workload.head_dim + workload.v_head_dim) * element_bytes(workload.type);
  shape.tiles = tiles;
  return shape;
}

double attention_seconds(const Topology& topology, const KernelShape& shape) {
  return attention_seconds(topology, {topology.attention.forward, topology.attention.backward},
                           shape);
}

double attention_seconds(const Topology& topology, const KernelFamily& kernels,
                         const KernelShape& shape) {
  const bool forward = shape.pass == Pass::kForward;
  const AttentionPassSpec& spec = forward ? kernels.forward : kernels.backward;
  const TileCounts& tiles = shape.tiles;
  const auto visited = static_cast<double>(tiles.full + tiles.partial);
  if (visited * shape.instances == 0) return topology.gpu.launch_s;

  // A processor takes one row of tiles at a time: of queries forward, of keys backward. The
  // backward pass also loads and stores every row of queries.
  const auto query_rows = static_cast<double>(tiles.query_tiles);
  const double rows = forward ? query_rows : std::min(shape.key_tiles, visited);
  const double work = tiles.full + spec.masked_tile_cost * tiles.partial +
                      spec.row_overhead_tiles * (rows + query_rows) / 2;
  const double waves = std::ceil(rows * shape.instances / topology.gpu.processors);
  const double mean_row = work / rows;
  // Where rows differ, as under a causal mask, the other processors idle while a long one ends.
  const double longest_row = tiles.longest_row * (query_rows / rows) * work / visited;
  const double tail = std::max(longest_row - mean_row, 0.0);
  const double pass_over_keys_s = shape.key_bytes / topology.gpu.memory_bytes_per_s;
  double seconds = (waves * mean_row + tail) * full_tile_seconds(topology, spec, shape);
  if (forward && shape.key_tiles > 1 &&
      shape.key_tiles * topology.attention.tile >= kFewQueriesRatio * shape.queries) {
    const double read_s = pass_over_keys_s * std::min(1.0, visited / shape.key_tiles);
    seconds =
        std::min(std::max(seconds, read_s), split_keys_seconds(topology, spec, shape, read_s));
  }
  return topology.gpu.launch_s + spec.setup_s + spec.key_passes * pass_over_keys_s + seconds;
}

double expansion_seconds(const GpuSpec& gpu, const Workload& workload, Pass pass,
                         std::int64_t tokens, int heads) {
  const double rows = static_cast<double>(tokens) * workload.batch;
  const double columns = expanded_columns(workload, heads);
  const double rank = workload.latent.rank;
  // Keys are put together from the product and the rotary part, and their gradients taken apart.
  const double joining_s =
      memory_pass_seconds(gpu, 2 * rows * heads * workload.head_dim * element_bytes(workload.type));
  if (pass == Pass::kForward)
    return joining_s + gemm_seconds(gpu, rows, columns, rank, workload.type);
  return joining_s + gemm_seconds(gpu, rows, rank, columns, workload.type) +
         gemm_seconds(gpu, rank, columns, rows, workload.type);
}

double sparse_seconds(const Topology& topology, const Workload& workload, Pass pass,
                      const TokenSet& queries, const TokenSet& keys, int heads) {
  constexpr double kFp32Bytes = element_bytes(DataType::kFp32);
  const GpuSpec& gpu = topology.gpu;
  const bool forward = pass == Pass::kForward;
  const SparsePairs pairs = sparse_pairs(workload, queries, keys);
  const double peak = peak_flops_per_s(gpu, workload.type);
  const AttentionPassSpec& spec =
      forward ? topology.attention.forward : topology.attention.backward;

  // Each query fetches its own selection, and backward adds to those keys' fp32 gradients.
  const double key_elements = (dim_of(Tensor::kK, workload) + dim_of(Tensor::kV, workload)) *
                              workload.sparsity.pool * divide_up(heads, workload.group_size());
  const double fetched_bytes =
      pairs.selected * key_elements * (element_bytes(workload.type) + (forward ? 0 : kFp32Bytes));
  double seconds =
      std::max(attention_flops(workload, pass, pairs.attended() * heads) / (peak * spec.efficiency),
               fetched_bytes / gpu.memory_bytes_per_s);
  if (!forward || pairs.scored == 0) return gpu.launch_s + spec.setup_s + workload.batch * seconds;
  // The scores are written, and read to find the best.
  seconds += index_flops(workload, pass, pairs) / (peak * gpu.gemm_efficiency) +
             2 * kFp32Bytes * pairs.scored / gpu.memory_bytes_per_s;
  return 3 * gpu.launch_s + spec.setup_s + workload.batch * seconds;
}

double peak_flops_per_s(const GpuSpec& gpu, DataType type) {
  return gpu.peak_flops_per_s / (type == DataType::kFp32 ? gpu.fp32_slowdown : 1);
}

double gemm_seconds(const GpuSpec& gpu, double m, double n, double k, DataType type, bool in_fp8) {
  // Half the processors idle in the last wave of tiles. With few tiles, libraries split the sums.
  constexpr double kMostIdleShare = 0.25;
  const double idle_elements = 0.5 * (gpu.processors - 1) * gpu.gemm_tile * gpu.gemm_tile;
  const double elements = m * n + std::min(idle_elements, kMostIdleShare * m * n);
  const double flops_per_s =
      peak_flops_per_s(gpu, type) * gpu.gemm_efficiency * (in_fp8 ? gpu.fp8_speedup : 1);
  const double arithmetic_s = 2 * elements * (k + gpu.gemm_depth_overhead) / flops_per_s;
  const double bytes =
      (m * k + k * n) * (in_fp8 ? 1 : element_bytes(type)) + m * n * element_bytes(type);
  return gpu.launch_s + std::max(arithmetic_s, bytes / gpu.memory_bytes_per_s);
}

double memory_pass_seconds(const GpuSpec& gpu, double bytes) {
  return gpu.launch_s + bytes / gpu.memory_bytes_per_s;
}

double merge_seconds(const Topology& topology, double bytes) {
  return topology.attention.merge_passes * memory_pass_seconds(topology.gpu, bytes);
}

}  // namespace attn2d
