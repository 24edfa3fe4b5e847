#pragma once

#include <cstdint>
#include <optional>

#include "attn2d/schedule/workload.hpp"
#include "attn2d/sim/packs/packs.hpp"

namespace attn2d {

/// What is sharded over the GPUs that hold the same weights. The values are ZeRO's stages.
enum class Zero : std::uint8_t { kOff = 0, kOptimizer = 1, kEverything = 3 };

enum class Recompute : std::uint8_t {
  kNone,
  kFull,  ///< keep each layer's input, and run its forward pass again before its backward pass
};
constexpr const char* name_of(Recompute recompute) {
  return recompute == Recompute::kFull ? "full" : "none";
}

/// How a step is spread, besides the Workload::ranks GPUs that share one sequence. GPUs are
/// numbered as in Megatron-LM: tensor groups innermost, then context, data and pipeline.
struct StepOptions {
  int tensor_parallel = 1;
  int pipeline_parallel = 1;
  int data_parallel = 1;  ///< replicas share Workload::batch
  int micro_batch = 1;    ///< sequences
  // Left unset, these take the fastest setting that fits in memory.
  std::optional<Zero> zero;
  std::optional<Recompute> recompute;
  Packs packs;  ///< where set, attention's times are means over these, and its memory the most
};

/// ranks x tensor x pipeline x data. Throws InputError for a degree below 1 or past kMaxRanks GPUs.
int total_gpus(const Workload& workload, const StepOptions& options);

/// The attention of one context-parallel group: its share of the heads and of the batch. Simulate
/// it with a rank_stride of tensor_parallel. Throws InputError if heads or batch cannot be shared.
Workload group_workload(Workload workload, const StepOptions& options);

}  // namespace attn2d
