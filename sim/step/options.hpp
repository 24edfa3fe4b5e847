#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "attn2d/schedule/recurrent/shape.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/packs/packs.hpp"
#include "attn2d/sim/step/frameworks/framework.hpp"

namespace attn2d {

/// What is sharded over the GPUs that hold the same weights. The values are ZeRO's stages.
enum class Zero : std::uint8_t { kOff, kOptimizer, kGradients, kEverything };

enum class Recompute : std::uint8_t {
  kNone,
  kSelective,  ///< what is cheap to make again; the framework says what
  kFull,       ///< keep each layer's input, and run its forward pass again before its backward pass
};
constexpr const char* name_of(Recompute recompute) {
  if (recompute == Recompute::kSelective) return "selective";
  return recompute == Recompute::kFull ? "full" : "none";
}

/// What is kept in host memory.
struct Offload {
  bool activations = false;
  bool optimizer = false;
};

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

  Framework framework;
  bool fp8 = false;  ///< of the layers' GEMMs
  std::optional<bool> fp32_gradients;
  std::optional<bool> sends_latent;  ///< see group_workload and as_run
  /// Each kind of recurrent layer takes the fastest. Empty: all, but heads in a framework's own
  /// code.
  std::vector<recurrent::Way> recurrent_ways;
  // Left unset, these are off or the framework's default, unless `searches_all` is set.
  std::optional<int> virtual_stages, expert_parallel, expert_tensor_parallel;
  std::optional<int> recomputed_layers;  ///< of each stage, in full
  std::optional<bool> recomputes_mlp, tensor_overlap, weight_overlap, tiled_loss, tiled_mlp;
  std::optional<Offload> offload;
  std::optional<bool> keeps_attention;  ///< searched only where attn2d.torch runs the attention
  /// Tries all that is left unset. A tight fit, tiling or offloading must be clearly faster to win.
  bool searches_all = false;
  /// The search also tiles and offloads where the framework cannot.
  bool exceeds_framework = false;
};

/// StepOptions, with everything decided.
struct Setting {
  Zero zero = Zero::kOff;
  Recompute recompute = Recompute::kNone;  ///< of the layers besides `recomputed_layers`
  bool recomputes_mlp = false;             ///< as a part of selective recomputation
  int recomputed_layers = 0;
  bool keeps_attention = false;  ///< a layer that is recomputed in full reuses attention's results
  int virtual_stages = 1;
  int expert_parallel = 1;
  int expert_tensor_parallel = 1;  ///< only with expert_parallel above 1
  bool fp8 = false;
  bool fp32_gradients = false;
  bool tensor_overlap = false;
  bool weight_overlap = true;
  bool tiled_loss = false;
  bool tiled_mlp = false;
  Offload offload;
};

/// ranks x tensor x pipeline x data. Throws InputError past kMaxRanks GPUs.
int total_gpus(const Workload& workload, const StepOptions& options);

/// The attention of one context-parallel group: its share of the heads and of the batch. Simulate
/// it with a rank_stride of tensor_parallel. Throws InputError if heads or batch cannot be shared.
/// Unless the options say otherwise, a latent is expanded on one rank and after a cache.
Workload group_workload(Workload workload, const StepOptions& options);

inline std::vector<recurrent::Way> all_ways() {
  return {recurrent::Way::kSummaries, recurrent::Way::kHeads};
}

bool ships_algorithms(const Framework& framework);
/// Whether the framework runs this algorithm with its own code, and so splits every kind of layer
/// in the way that it ships.
bool is_frameworks_own(const Spec& spec, const StepOptions& options);
/// Whether attn2d.torch would run it, and so could pool its packs and keep its results.
bool runs_in_attn2d(const Spec& spec, const StepOptions& options);

/// A group's attention under one algorithm. Unless the options say otherwise, tensor parallelism
/// and a framework's own code expand a latent.
Workload as_run(Workload workload, const Spec& spec, const StepOptions& options);

}  // namespace attn2d
