#include "attn2d/sim/step/parts.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/sim/cost/kernel_cost.hpp"

namespace attn2d {
namespace {

constexpr double kFp32Bytes = element_bytes(DataType::kFp32);

/// Tokens that a linear mixer's kernel takes at a time. Assumed: flash-linear-attention's default.
constexpr int kScanChunk = 64;

}  // namespace

Matrix scan_matrix(const LinearMixer& mixer) {
  // A channel writes its state, reads it, and attends to its chunk. A convolution does none of it.
  return {mixer.state > 0 ? 2 * mixer.state + kScanChunk : 0, mixer.width, Cut::kOutputs};
}

double optimizer_bytes_per_parameter(DataType type) {
  return (type == DataType::kFp32 ? 2 : 3) * kFp32Bytes;
}

void PartCosts::add_matrix(const Matrix& matrix, double tokens, Part& part) const {
  const auto share = [&](std::int64_t size, Cut side) {
    return std::ceil(static_cast<double>(size) / (matrix.cut == side ? layout_->weight_split : 1));
  };
  const double inputs = share(matrix.inputs, Cut::kInputs);
  const double outputs = share(matrix.outputs, Cut::kOutputs);
  const double rows = tokens * matrix.active;
  const double parameters = inputs * outputs * matrix.copies;
  part.parameters += parameters;
  if (parameters == 0 || matrix.active == 0) return;

  // Experts run as one grouped GEMM, which still has to read every one of them.
  const double least_s = memory_pass_seconds(*gpu_, parameters * layout_->element_size());
  const auto product_s = [&](double m, double n, double k) {
    return slowdown_ * std::max(least_s, gemm_seconds(*gpu_, m, n, k, layout_->attention.type));
  };
  const double input_gradient_s = product_s(rows, inputs, outputs);
  const double weight_gradient_s = product_s(inputs * matrix.copies, outputs, rows / matrix.copies);
  part.forward.gemm_s += product_s(rows, outputs, inputs);
  part.backward.gemm_s += input_gradient_s + weight_gradient_s;
}

void PartCosts::add_matrices(const Matrices& matrices, Part& part) const {
  for (const Matrix& matrix : matrices) {
    const bool is_cut = matrix.cut != Cut::kNone;
    add_matrix(matrix, is_cut ? layout_->matrix_tokens : layout_->residual_tokens, part);
  }
}

void PartCosts::add_elementwise(double elements, int forward_moves, int backward_moves,
                                Part& part) const {
  const double bytes = elements * layout_->element_size();
  part.forward.elementwise_s += slowdown_ * memory_pass_seconds(*gpu_, forward_moves * bytes);
  part.backward.elementwise_s += slowdown_ * memory_pass_seconds(*gpu_, backward_moves * bytes);
}

void PartCosts::add_norm(Part& part) const {
  add_elementwise(layout_->residual_tokens * layout_->model.hidden, 2, 3, part);
}

double PartCosts::kv_cache_bytes(const Attention& attention) const {
  if (!layout_->model.causal || attention.keys == KeySource::kEarlierLayer) return 0;
  const Workload share = layout_->attention_of(attention.shape, attention.window);
  const bool splits_heads = layout_->sharing != Sharing::kTokens;
  const double kept = attention.window > 0 ? std::min(attention.window, share.seq) : share.seq;
  const double tokens = std::ceil(kept / (splits_heads ? 1 : share.ranks)) * share.batch;
  const double heads =
      std::ceil(static_cast<double>(share.kv_heads) / (splits_heads ? share.ranks : 1));
  const double width = attention.kv_rank > 0 ? attention.kv_rank + attention.rotary_dim
                                             : heads * (share.head_dim + share.v_head_dim);
  return tokens * width * layout_->element_size();
}

void PartCosts::hold(double bytes, Part& part) const {
  if (layout_->attention.training) part.saved_bytes += bytes;
  part.working_bytes = std::max(part.working_bytes, bytes);
}

void PartCosts::add_block(bool communicates, Part& part) const {
  add_norm(part);
  add_elementwise(layout_->residual_tokens * layout_->model.hidden, 3, 3, part);
  if (layout_->attention.training) part.saved_bytes += 2 * layout_->residual_bytes();
  if (!communicates) return;
  part.forward.tensor_comm_s += block_comm_s_;
  part.backward.tensor_comm_s += block_comm_s_;
}

void PartCosts::add_attention(const Attention& attention, const AttentionCost& cost,
                              Part& part) const {
  const HeadShape& shape = attention.shape;
  const double rotated = cut_tokens() * (shape.heads + shape.kv_heads) * shape.head_dim;
  add_elementwise(rotated, 2, 2, part);
  if (attention.gated) {
    const double outputs = cut_tokens() * shape.heads * shape.v_head_dim;
    add_elementwise(outputs, 3, 5, part);
    hold(2 * outputs * layout_->element_size(), part);
  }
  part.forward.attention_s = cost.forward_s;
  part.backward.attention_s = cost.backward_s;
  part.forward.attention_link_s = cost.forward_s * cost.link_utilisation;
  part.backward.attention_link_s = cost.backward_s * cost.link_utilisation;

  if (layout_->attention.training) {
    // The bottlenecks are kept before and after their own norms.
    const double latent = layout_->residual_tokens * (attention.query_rank + attention.kv_rank);
    part.saved_bytes += 2 * latent * layout_->element_size() + cost.saved_bytes;
    part.working_bytes = std::max(part.working_bytes, cost.peak_bytes - cost.saved_bytes);
  } else {
    part.saved_bytes += kv_cache_bytes(attention);
    part.working_bytes = std::max(part.working_bytes, cost.peak_bytes);
  }
}

void PartCosts::add_linear_mixer(const LinearMixer& mixer, Part& part) const {
  Part scan;
  add_matrix(scan_matrix(mixer), layout_->matrix_tokens, scan);
  part.forward.gemm_s += scan.forward.gemm_s;
  part.backward.gemm_s += scan.backward.gemm_s;

  const double inputs = cut_tokens() * mixer.inputs;
  const double outputs = cut_tokens() * mixer.width;
  add_elementwise(inputs, 2, 3, part);   // the short convolution
  add_elementwise(outputs, 3, 5, part);  // the gate and its norm
  hold((inputs + 2 * outputs) * layout_->element_size(), part);
  if (mixer.state == 0) return;

  // The state after each chunk is written and read; the backward pass makes it again.
  add_elementwise(outputs * mixer.state / kScanChunk, 2, 4, part);
  if (!layout_->attention.training && layout_->model.causal) {
    part.saved_bytes +=
        kFp32Bytes * layout_->attention.batch * mixer.width * mixer.state / layout_->weight_split;
  }
}

void PartCosts::add_mlp(const Mlp& mlp, Part& part) const {
  const Experts& experts = mlp.experts;
  const double inner =
      cut_tokens() * (mlp.width + static_cast<double>(experts.active) * experts.width);
  const double routed = layout_->residual_tokens * experts.active *
                        (experts.latent > 0 ? experts.latent : layout_->model.hidden);
  const int inputs = mlp.gated ? 2 : 1;
  add_elementwise(inner, inputs + 1, 2 * inputs + 1, part);    // the activation function
  if (experts.count > 0) add_elementwise(routed, 4, 4, part);  // to the experts and back
  hold(((inputs + 1) * inner + 2 * routed) * layout_->element_size(), part);
}

Part PartCosts::embedding() const {
  const Model& model = layout_->model;
  Part part;
  part.parameters =
      std::ceil(static_cast<double>(model.vocabulary) / layout_->weight_split) * model.hidden;
  add_elementwise(layout_->matrix_tokens * model.hidden, 2, 3, part);
  part.forward.tensor_comm_s = part.backward.tensor_comm_s = block_comm_s_ / 2;
  return part;
}

Part PartCosts::layer(const Layer& layer, const AttentionCost& attention) const {
  Part part;
  part.is_layer = true;
  add_matrices(layer_matrices(layout_->model, layer), part);
  if (layer.has_mixer()) {
    // A schedule that splits the weights moves the attention block's activations itself.
    add_block(!layer.attention || layout_->sharing == Sharing::kTokens, part);
  }
  if (layer.attention) add_attention(*layer.attention, attention, part);
  if (layer.linear_mixer) add_linear_mixer(*layer.linear_mixer, part);
  if (!layer.mlp.empty()) {
    add_block(/*communicates=*/true, part);
    add_mlp(layer.mlp, part);
  }
  const double gathered_bytes =
      layout_->matrix_tokens * layout_->model.hidden * layout_->element_size();
  part.working_bytes += layout_->residual_bytes() + gathered_bytes;
  return part;
}

Part PartCosts::logits() const {
  const Model& model = layout_->model;
  Part part;
  if (!layout_->attention.training) {
    add_matrix(logits_matrix(model), layout_->attention.batch, part);
    return part;
  }
  add_norm(part);
  add_matrix(logits_matrix(model), layout_->matrix_tokens, part);
  part.forward.tensor_comm_s = part.backward.tensor_comm_s = block_comm_s_ / 2;

  // The loss works on an fp32 copy of the logits.
  const double logits = layout_->matrix_tokens * model.vocabulary / layout_->weight_split;
  const double logit_bytes = logits * (layout_->element_size() + kFp32Bytes);
  add_elementwise(logit_bytes / layout_->element_size(), 1, 1, part);
  part.working_bytes = logit_bytes + 2 * layout_->residual_bytes();
  return part;
}

double PartCosts::optimizer_s(double parameters) const {
  // It reads the gradient, reads and writes its state, and writes the weight.
  const double bytes =
      2 * (optimizer_bytes_per_parameter(layout_->attention.type) + layout_->element_size());
  return slowdown_ * memory_pass_seconds(*gpu_, parameters * bytes);
}

}  // namespace attn2d
