#pragma once

#include "attn2d/sim/step/layout.hpp"
#include "attn2d/topologies/topology.hpp"

// A model is a chain of parts: the embedding, the layers and the logits. Their costs here are for
// one micro-batch on one GPU.
namespace attn2d {

struct PassCost {
  double attention_s = 0;
  double gemm_s = 0;
  double elementwise_s = 0;
  double tensor_comm_s = 0;
  double attention_link_s = 0;  ///< the time within attention_s that its busiest link is full

  double total_s() const { return attention_s + gemm_s + elementwise_s + tensor_comm_s; }
  /// The time in which weights and gradients can travel without holding anything up.
  double idle_link_s() const { return total_s() - tensor_comm_s - attention_link_s; }
};

struct Part {
  bool is_layer = false;
  PassCost forward, backward;
  double parameters = 0;
  double saved_bytes = 0;    ///< for the backward pass; in prefill, the cache
  double working_bytes = 0;  ///< besides, while it runs
};

/// What a layer's attention costs, from its schedule.
struct AttentionCost {
  double forward_s = 0;
  double backward_s = 0;
  double link_utilisation = 0;
  double saved_bytes = 0;
  double peak_bytes = 0;
};

/// Prices parts on one kind of GPU. The layout and the GPU must outlive it.
class PartCosts {
 public:
  /// `block_comm_s` is what tensor parallelism adds to one block (attention or MLP) in one pass.
  /// Kernels take `slowdown` times as long as the GPU's.
  PartCosts(const Layout& layout, const GpuSpec& gpu, double block_comm_s, double slowdown)
      : layout_(&layout), gpu_(&gpu), block_comm_s_(block_comm_s), slowdown_(slowdown) {}

  Part embedding() const;
  /// `attention` is all zeros for a layer without any.
  Part layer(const Layer& layer, const AttentionCost& attention) const;
  /// With the last norm and the loss. In prefill, of each sequence's last token only.
  Part logits() const;
  double optimizer_s(double parameters) const;

 private:
  void add_matrix(const Matrix& matrix, double tokens, Part& part) const;
  void add_matrices(const Matrices& matrices, Part& part) const;
  /// One kernel in each pass, which moves the given multiples of `elements`.
  void add_elementwise(double elements, int forward_moves, int backward_moves, Part& part) const;
  void add_norm(Part& part) const;
  /// A norm before it, a residual sum after it, and what it keeps of them.
  void add_block(bool communicates, Part& part) const;
  void add_attention(const Attention& attention, const AttentionCost& cost, Part& part) const;
  void add_linear_mixer(const LinearMixer& mixer, Part& part) const;
  void add_mlp(const Mlp& mlp, Part& part) const;
  /// Activations that a block works on and, in training, keeps.
  void hold(double bytes, Part& part) const;
  double kv_cache_bytes(const Attention& attention) const;
  /// Tokens x the share of a cut matrix's columns that one GPU has.
  double cut_tokens() const { return layout_->matrix_tokens / layout_->weight_split; }

  const Layout* layout_;
  const GpuSpec* gpu_;
  double block_comm_s_;
  double slowdown_;
};

/// A product with the FLOPs of a linear mixer's scan. It stands for no weights.
Matrix scan_matrix(const LinearMixer& mixer);

/// Adam's two moments, and a master copy of 16-bit weights, all in fp32.
double optimizer_bytes_per_parameter(DataType type);

}  // namespace attn2d
