#pragma once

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
  double gemm_s = 0;           ///< projections, linear mixers, MLP and logits
  double elementwise_s = 0;    ///< norms, activations, embedding and loss
  double recompute_s = 0;      ///< the layers' second forward pass, all of it
  double tensor_comm_s = 0;    ///< activations, between GPUs that split the weights
  double weight_comm_s = 0;    ///< weights and gradients, as far as nothing hides them
  double pipeline_comm_s = 0;  ///< activations, between stages
  double bubble_s = 0;         ///< waiting for the pipeline to fill and drain
  double optimizer_s = 0;
  double replica_wait_s = 0;  ///< for the data-parallel replica whose packs take longest

  double total_s() const {
    return attention_s + gemm_s + elementwise_s + recompute_s + tensor_comm_s + weight_comm_s +
           pipeline_comm_s + bubble_s + optimizer_s + replica_wait_s;
  }
};

/// What the fullest GPU holds at its peak.
struct StepMemory {
  double weight_bytes = 0;
  double gradient_bytes = 0;
  double optimizer_bytes = 0;
  double activation_bytes = 0;  ///< kept for the backward pass; in prefill, the KV cache
  double transient_bytes = 0;   ///< one layer's working buffers, or the logits
  double reserved_bytes = 0;    ///< as in GpuSpec

  double total_bytes() const {
    return weight_bytes + gradient_bytes + optimizer_bytes + activation_bytes + transient_bytes +
           reserved_bytes;
  }
};

/// A training step, or a prefill where the workload is not training.
struct StepPrediction {
  double step_s = 0;
  double tokens_per_s = 0;  ///< of all GPUs together
  /// The model's FLOPs (visible pairs only, nothing recomputed) over the GPUs' peak.
  double mfu = 0;
  double peak_memory_bytes = 0;
  bool fits = false;  ///< if no setting does, the rest describes the leanest one
  int gpus = 0;
  int micro_batches = 0;  ///< of one data-parallel replica
  Zero zero = Zero::kOff;
  Recompute recompute = Recompute::kNone;
  StepTimes times;
  StepMemory memory;
};

/// `workload` is the whole job: all heads, the global batch, and the context-parallel ranks. Each
/// layer runs it with its own heads and window.
///
/// Throws InputError for options that cannot work, and Infeasible as make_schedule does.
StepPrediction predict_step(const Model& model, const Spec& spec, const Workload& workload,
                            const StepOptions& options, SimulationCache& simulations);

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

/// As in "ZeRO 3, full recomputation".
std::string describe_settings(const StepPrediction& step);

}  // namespace attn2d
