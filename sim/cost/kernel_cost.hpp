#pragma once

#include "attn2d/schedule/program.hpp"
#include "attn2d/topologies/topology.hpp"

// Seconds of work on one GPU that does nothing else. Engines multiply them by
// Network::gpu_slowdown(), and stretch them by GpuSpec::overlap_slowdown for as long as another
// stream of that GPU is in an Exchange or a Collective.
namespace attn2d {

/// One call of an attention kernel, reduced to what its time depends on.
struct KernelShape {
  Pass pass = Pass::kForward;
  DataType type = DataType::kBf16;
  int head_dim = 1;
  int v_head_dim = 1;
  double instances = 1;  ///< batch x query heads
  TileCounts tiles;      ///< of one instance
  double key_tiles = 0;
  double key_bytes = 0;  ///< of all its keys and values
  double queries = 0;
  double group_size = 1;  ///< of its heads, those that share a kv head
};
KernelShape kernel_shape(const AttentionSpec& attention, Pass pass, const TokenSet& queries,
                         const TokenSet& keys, int heads, const Workload& workload);
/// The same in two steps, of which the first is the slow one.
TileCounts kernel_tiles(const AttentionSpec& attention, const Mask& mask, const TokenSet& queries,
                        const TokenSet& keys);
KernelShape kernel_shape(const AttentionSpec& attention, Pass pass, std::int64_t queries,
                         std::int64_t keys, const TileCounts& tiles, int heads,
                         const Workload& workload);
double attention_seconds(const Topology& topology, const KernelShape& shape);
/// On other kernels than the topology's default ones.
double attention_seconds(const Topology& topology, const KernelFamily& kernels,
                         const KernelShape& shape);

/// One lowered::Expansion, of so many tokens for so many heads.
double expansion_seconds(const GpuSpec& gpu, const Workload& workload, Pass pass,
                         std::int64_t tokens, int heads);
/// One lowered::SparseCall. Assumed: its products run at the rates of dense ones.
double sparse_seconds(const Topology& topology, const Workload& workload, Pass pass,
                      const TokenSet& queries, const TokenSet& keys, int heads);

double peak_flops_per_s(const GpuSpec& gpu, DataType type);

/// C[m, n] = A[m, k] B[k, n].
double gemm_seconds(const GpuSpec& gpu, double m, double n, double k, DataType type,
                    bool in_fp8 = false);

/// One memory-bound kernel; `bytes` counts reads and writes.
double memory_pass_seconds(const GpuSpec& gpu, double bytes);
double merge_seconds(const Topology& topology, double bytes);

}  // namespace attn2d
