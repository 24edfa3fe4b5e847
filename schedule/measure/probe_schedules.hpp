#pragma once

#include <cstdint>
#include <optional>

#include "attn2d/schedule/program.hpp"

// Schedules that repeat one operation, so that the probe times it through the same executor as a
// real run. `shape` gives the ranks and the element type, and for kernels the heads and the mask.
namespace attn2d {

/// Transfers move rows of this many elements.
inline constexpr int kProbeRowElements = 64;

/// The first ranks of so many nodes. The other nodes form such groups too, and all run at once, as
/// they do in a job.
struct ProbeGroup {
  int nodes = 1;
  int ranks_per_node = 1;
};

struct ProbeTransfer {
  std::optional<CollectiveKind> collective;  ///< a ring shift if unset
  ProbeGroup group;
  /// As nccl-tests' size column counts them. For a collective, a multiple of the group's size.
  std::int64_t rows = 0;
};
Schedule transfer_probe(const Workload& shape, const ProbeTransfer& transfer, int repeats);

/// Attention of tokens [0, queries) over [0, keys) on every rank, in both passes.
Schedule attention_probe(const Workload& shape, std::int64_t queries, std::int64_t keys,
                         int repeats);

enum class MemoryKernel : std::uint8_t { kMerge, kAccumulate, kCopy };
/// On `tokens` rows of O, on every rank.
Schedule memory_probe(const Workload& shape, MemoryKernel kernel, std::int64_t tokens, int repeats);

/// Transfers beside forward attention over `tokens`. One side runs `repeats` times on the stream
/// `timed`, and the other `outlasting` times.
Schedule overlap_probe(const Workload& shape, const ProbeTransfer& transfer, std::int64_t tokens,
                       Stream timed, int repeats, int outlasting);

}  // namespace attn2d
