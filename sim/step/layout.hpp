#pragma once

#include <cstdint>

#include "attn2d/models/weights.hpp"
#include "attn2d/schedule/program.hpp"
#include "attn2d/sim/step/options.hpp"

namespace attn2d {

/// What the GPUs of one sequence divide among themselves outside attention.
enum class Sharing : std::uint8_t {
  kTokens,
  kWeights,           ///< each keeps all tokens between blocks, and all-reduces them
  kWeightsAndTokens,  ///< tokens are divided between blocks, and gathered for each
};

/// What one GPU holds and works on. Token counts are for one micro-batch on the busiest GPU.
struct Layout {
  Model model;
  Framework framework;
  Workload attention;  ///< of one micro-batch in one context-parallel group, as reports show it
  int tensor_parallel = 1;
  Sharing sharing = Sharing::kTokens;
  bool sends_latent = false;  ///< and expands it within attention
  bool can_keep_attention = false;
  bool has_dynamic_groups = false;
  int stages = 1;
  int stage_gpus = 1;
  int micro_batches = 1;
  int weight_split = 1;        ///< neighbouring GPUs that cut each matrix
  int weight_replicas = 1;     ///< GPUs that hold the same cut, over which ZeRO shards it
  double matrix_tokens = 0;    ///< that go through a cut matrix
  double residual_tokens = 0;  ///< held between blocks

  /// The same for a layer with these heads, of which the group has its share, and this window.
  Workload attention_of(const HeadShape& shape, std::int64_t window) const;
  double gradient_size(const Setting& setting) const {
    return setting.fp32_gradients ? element_bytes(DataType::kFp32) : element_size();
  }
  /// The GPUs that hold the same routed experts.
  int expert_replicas(const Setting& setting) const {
    return stage_gpus / (setting.expert_parallel * setting.expert_tensor_parallel);
  }
  /// Whether this is a prefill or a decoding step, and more tokens will follow.
  bool serves() const { return !attention.training && model.causal; }
  int gpus() const { return stages * stage_gpus; }
  double element_size() const { return element_bytes(attention.type); }
  double residual_bytes() const { return residual_tokens * model.hidden * element_size(); }
};

/// The layers of each chunk of a pipeline. Chunk c is on stage c modulo the stages. The embedding
/// and the logits each take a layer's place if that evens the chunks out; otherwise the first
/// chunks take any extra layers. Empty if a chunk would have nothing.
std::vector<int> layers_of_chunks(int layers, int chunks);

/// Throws InputError where layers, heads or batch cannot be divided as the options ask.
Layout make_layout(const Model& model, const Workload& workload, const StepOptions& options);

/// The same job under an algorithm, whose GPUs may share something other than tokens. Throws
/// Infeasible as make_schedule does, or if that meets tensor parallelism besides.
Layout with_algorithm(Layout layout, const Spec& spec, const StepOptions& options);

}  // namespace attn2d
