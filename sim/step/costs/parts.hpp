#pragma once

#include <algorithm>

#include "attn2d/sim/step/costs/traffic.hpp"
#include "attn2d/topologies/topology.hpp"

// A model is a chain of parts: the embedding, the layers and the logits. Their costs here are for
// one micro-batch on one GPU.
namespace attn2d {

/// Tokens in a slice of a tiled loss, MLP or indexer. Assumed: enough to keep GEMMs efficient.
inline constexpr double kTileTokens = 2048;

struct PassCost {
  double attention_s = 0;
  double gemm_s = 0;
  double elementwise_s = 0;
  double tensor_comm_s = 0;
  double expert_comm_s = 0;
  double sync_s = 0;   ///< the GPU idles while the host reads how tokens were routed
  double issue_s = 0;  ///< of the host, beside all that
  /// The time in which its own transfers fill the links that weights would take.
  double busy_link_s = 0;
  double mixer_comm_s = 0;

  double total_s() const {
    return attention_s + gemm_s + elementwise_s + tensor_comm_s + expert_comm_s + sync_s +
           mixer_comm_s;
  }
  /// The time in which weights and gradients can travel without holding anything up.
  double idle_link_s() const { return std::max(0.0, total_s() - busy_link_s); }
};

/// Some of a layer's forward pass, run again so that its results need not be kept.
struct Recomputation {
  double seconds = 0;
  double freed_bytes = 0;
};

struct Part {
  bool is_layer = false;
  PassCost forward, backward;
  double parameters = 0;         ///< besides those below
  double expert_parameters = 0;  ///< under expert parallelism, which have replicas of their own
  double saved_bytes = 0;        ///< for the backward pass; in prefill, the cache
  double working_bytes = 0;      ///< besides, while it runs
  Recomputation selective, selective_with_mlp;
  // Attention's share of `forward`, and what a layer must keep to be spared it.
  PassCost attention;
  double attention_bytes = 0;

  double all_parameters() const { return parameters + expert_parameters; }
};

/// What a layer's attention costs, from its schedule.
struct AttentionCost {
  double forward_s = 0;
  double backward_s = 0;
  double link_utilisation = 0;  ///< of its busiest link among those that weights take
  double saved_bytes = 0;
  double peak_bytes = 0;
  double forward_issue_s = 0;
  double backward_issue_s = 0;
  double kept_bytes = 0;  ///< as in Counts
};

/// Prices parts on one kind of GPU. Of the setting, only its types, experts, tensor overlap and
/// tiling count. The layout and the GPU must outlive it.
class PartCosts {
 public:
  /// Kernels take `slowdown` times as long as the GPU's.
  PartCosts(const Layout& layout, const GpuSpec& gpu, const Setting& setting,
            const StepTraffic& traffic, double slowdown)
      : layout_(&layout),
        gpu_(&gpu),
        setting_(setting),
        traffic_(traffic),
        block_comm_s_(traffic.tensor_block_s()),
        slowdown_(slowdown) {}

  Part embedding() const;
  /// The costs are all zeros where the layer lacks that part.
  Part layer(const Layer& layer, const AttentionCost& attention, const MixerCost& mixer) const;
  /// With the last norm and the loss. In prefill, of each sequence's last token only.
  Part logits() const;
  double optimizer_s(double parameters) const;

 private:
  /// `in_fp8` adds the casts too.
  void add_matrix(const Matrix& matrix, double tokens, bool in_fp8, Part& part) const;
  void add_matrices(const Matrices& matrices, Part& part) const;
  /// One kernel in each pass, which moves the given multiples of `elements`. Returns the forward
  /// pass's seconds.
  double add_elementwise(double elements, int forward_moves, int backward_moves, Part& part) const;
  double add_norm(Part& part) const;
  /// A norm before it, a residual sum after it, and what it keeps of them. Its matrices come first.
  void add_block(bool communicates, Part& part) const;
  void add_attention(const Attention& attention, const AttentionCost& cost, Part& part) const;
  void add_linear_mixer(const LinearMixer& mixer, Part& part) const;
  void add_splitting(const MixerCost& cost, Part& part) const;
  Part mixer_block(const Layer& layer, const AttentionCost& attention) const;
  Part mlp_block(const Layer& layer) const;
  void add_routing(const Experts& experts, double routed_elements, Part& part) const;
  /// Activations that a block works on and, in training, keeps.
  void hold(double bytes, Part& part) const;
  double kv_cache_bytes(const Attention& attention) const;
  /// The ideal training step has none.
  bool has_host() const {
    return layout_->framework.layer_issue_s > 0 || layout_->attention.has_cache();
  }
  /// Of an activation that only a GEMM reads.
  double operand_size() const { return setting_.fp8 ? 1 : layout_->element_size(); }
  /// Tokens x the share of a cut matrix's columns that one GPU has.
  double cut_tokens() const { return layout_->matrix_tokens / layout_->weight_split; }

  const Layout* layout_;
  const GpuSpec* gpu_;
  Setting setting_;
  StepTraffic traffic_;
  double block_comm_s_;
  double slowdown_;
};

/// A product with the FLOPs of a recurrent layer's scan. It stands for no weights.
Matrix scan_matrix(const LinearMixer& mixer);

/// Adam's two moments, and a master copy of 16-bit weights, all in fp32.
double optimizer_bytes_per_parameter(DataType type);

}  // namespace attn2d
