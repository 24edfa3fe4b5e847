#pragma once

#include <array>
#include <string>
#include <vector>

#include "attn2d/models/model.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/step/options.hpp"
#include "attn2d/sim/step/simulation_cache.hpp"

namespace attn2d {

/// Where the slowest pipeline stage spends a step.
struct StepTimes {
  double attention_s = 0;      ///< with its exposed communication
  double gemm_s = 0;           ///< projections, recurrent layers, MLP and logits
  double elementwise_s = 0;    ///< norms, activations, embedding and loss
  double recompute_s = 0;      ///< the layers' second forward pass, all of it
  double tensor_comm_s = 0;    ///< activations, between GPUs that split the weights
  double weight_comm_s = 0;    ///< weights and gradients, as far as nothing hides them
  double pipeline_comm_s = 0;  ///< activations, between stages
  double bubble_s = 0;         ///< waiting for the pipeline to fill and drain
  double optimizer_s = 0;
  double replica_wait_s = 0;  ///< for the data-parallel replica whose packs take longest
  double expert_comm_s = 0;   ///< tokens, to their experts and back
  double offload_s = 0;       ///< copies to and from host memory, as far as nothing hides them
  double host_s = 0;          ///< waiting for the framework to issue work
  double mixer_comm_s = 0;    ///< what recurrent and convolution layers wait for

  double total_s() const;
};

struct StepPart {
  double StepTimes::*seconds;
  const char* field;  ///< in JSON
  const char* words;
};
inline constexpr std::array<StepPart, 14> kStepParts = {{
    {&StepTimes::attention_s, "attention_s", "attention"},
    {&StepTimes::gemm_s, "gemm_s", "GEMMs"},
    {&StepTimes::elementwise_s, "elementwise_s", "norms and activations"},
    {&StepTimes::recompute_s, "recompute_s", "recomputation"},
    {&StepTimes::tensor_comm_s, "tensor_comm_s", "tensor-parallel traffic"},
    {&StepTimes::weight_comm_s, "weight_comm_s", "weight and gradient traffic"},
    {&StepTimes::pipeline_comm_s, "pipeline_comm_s", "pipeline traffic"},
    {&StepTimes::bubble_s, "bubble_s", "pipeline bubble"},
    {&StepTimes::optimizer_s, "optimizer_s", "optimizer"},
    {&StepTimes::replica_wait_s, "replica_wait_s", "waiting for the slowest replica"},
    {&StepTimes::expert_comm_s, "expert_comm_s", "expert traffic"},
    {&StepTimes::offload_s, "offload_s", "offloading"},
    {&StepTimes::host_s, "host_s", "waiting for the host"},
    {&StepTimes::mixer_comm_s, "mixer_comm_s", "recurrent layers' traffic"},
}};

inline double StepTimes::total_s() const {
  double seconds = 0;
  for (const StepPart& part : kStepParts) seconds += this->*part.seconds;
  return seconds;
}

/// What the fullest GPU holds at its peak.
struct StepMemory {
  double weight_bytes = 0;
  double gradient_bytes = 0;
  double optimizer_bytes = 0;
  double activation_bytes = 0;  ///< kept for the backward pass; in prefill, the KV cache
  double transient_bytes = 0;   ///< one layer's working buffers, or the logits
  double reserved_bytes = 0;    ///< as in GpuSpec, and what the allocator holds but cannot use
  double offloaded_bytes = 0;   ///< in host memory, and so in no total
  double host_bytes = 0;        ///< what all the GPUs of the fullest node offload

  double allocated_bytes() const {
    return weight_bytes + gradient_bytes + optimizer_bytes + activation_bytes + transient_bytes;
  }
  double total_bytes() const { return allocated_bytes() + reserved_bytes; }
};

/// The model's error in memory: a setting this near the limit may or may not fit.
inline constexpr double kTightShare = 0.05;
/// A plan counts a setting as so many times as long for a tight fit, for dealing documents, and for
/// each kind of tiling and of offloading.
inline constexpr double kTroublePenalty = 1.05;

/// How one kind of recurrent or convolution layer is split.
struct MixerChoice {
  MixerKind kind;
  MixerCost cost;  ///< of one layer and micro-batch
};

/// A training step, or a prefill where the workload is not training.
struct StepPrediction {
  double step_s = 0;
  double tokens_per_s = 0;  ///< of all GPUs together
  /// The model's FLOPs (visible pairs only, nothing recomputed) over the GPUs' peak.
  double mfu = 0;
  double peak_memory_bytes = 0;
  /// The share in use of the GPU's memory or of the host's, whichever is more.
  double fullness = 0;
  bool fits = false;  ///< if no setting does, the rest describes the least full one
  int gpus = 0;
  int micro_batches = 0;             ///< of one data-parallel replica
  bool tight = false;                ///< `fullness` is within kTightShare of 1, on either side
  const char* objection = nullptr;   ///< of framework_objection, to `setting`
  std::optional<bool> sends_latent;  ///< where the model has one
  std::vector<MixerChoice> mixers;
  Setting setting;
  StepTimes times;
  StepMemory memory;

  /// What a search ranks by.
  double planned_s(const StepOptions& options) const;
};

/// `workload` is the whole job: all heads, the global batch, and the context-parallel ranks. Each
/// layer runs it with its own heads and window.
///
/// Throws InputError for options that cannot work, and Infeasible as make_schedule does.
StepPrediction predict_step(const Model& model, const Spec& spec, const Workload& workload,
                            const StepOptions& options, SimulationCache& simulations);

/// Its peak_memory_bytes alone, for a workload without documents. It simulates nothing.
double step_memory_bytes(const Model& model, const Spec& spec, const Workload& workload,
                         const StepOptions& options, const Topology& topology);

/// A bound on step_s that simulates nothing: perfectly balanced kernels, free links, no
/// recomputation. The pipeline's bubble counts.
double compute_only_step_s(const Model& model, const Workload& workload, const StepOptions& options,
                           const Topology& topology);

/// The same bound on one layer's attention.
double compute_only_attention_s(const Workload& workload, const Topology& topology,
                                const Packs& packs = {});

/// Sentences on what every algorithm's step assumes, the model's approximations included.
std::vector<std::string> step_assumptions(const Model& model, const Workload& workload,
                                          const StepOptions& options);

/// The flags of attn2dsim that give this setting, as in "--zero 3 --recompute full".
std::string setting_flags(const Setting& setting, const StepOptions& options, bool training);

}  // namespace attn2d
