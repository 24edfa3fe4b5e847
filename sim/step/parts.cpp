#include "attn2d/sim/step/parts.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/sim/cost/kernel_cost.hpp"

namespace attn2d {
namespace {

constexpr double kFp32Bytes = element_bytes(DataType::kFp32);

/// The activations that one token has inside the MLP, over all the experts that it visits.
double active_mlp_width(const Model& model, const Layer& layer) {
  if (!layer.has_experts) return model.mlp_width;
  return static_cast<double>(model.experts.active) * model.experts.width +
         model.experts.shared_width;
}

}  // namespace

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
  if (parameters == 0) return;

  // Experts run as one grouped GEMM, which still has to read every one of them.
  const double least_s = memory_pass_seconds(*gpu_, parameters * layout_->element_size());
  const auto product_s = [&](double m, double n, double k) {
    return slowdown_ * std::max(least_s, gemm_seconds(*gpu_, m, n, k, layout_->attention.type));
  };
  const double input_gradient_s = product_s(rows, inputs, outputs);
  const double weight_gradient_s = product_s(inputs * matrix.copies, outputs, rows / matrix.copies);
  part.parameters += parameters;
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

double PartCosts::kv_cache_bytes(const Layer& layer) const {
  const Workload& attention = layout_->attention;
  const auto& latent = layout_->model.latent;
  const bool splits_heads = layout_->sharing != Sharing::kTokens;
  const double kept = layer.window > 0 ? std::min(layer.window, attention.seq) : attention.seq;
  const double tokens = std::ceil(kept / (splits_heads ? 1 : attention.ranks)) * attention.batch;
  const double heads =
      std::ceil(static_cast<double>(attention.kv_heads) / (splits_heads ? attention.ranks : 1));
  const double width = latent ? latent->kv_rank + latent->rotary_dim
                              : heads * (attention.head_dim + attention.v_head_dim);
  return tokens * width * layout_->element_size();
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
  const Model& model = layout_->model;
  const double cut_tokens = layout_->matrix_tokens / layout_->weight_split;
  const double residual = layout_->residual_tokens * model.hidden;
  const double mlp = cut_tokens * active_mlp_width(model, layer);
  const int mlp_inputs = model.gated_mlp ? 2 : 1;
  const double routed = layer.has_experts ? residual * model.experts.active : 0;

  Part part;
  part.is_layer = true;
  add_matrices(attention_matrices(model), part);
  add_matrices(mlp_matrices(model, layer), part);
  for (int block = 0; block < 2; ++block) {
    add_norm(part);
    add_elementwise(residual, 3, 3, part);  // the residual sum
  }
  add_elementwise(cut_tokens * (model.heads + model.kv_heads) * model.head_dim, 2, 2,
                  part);                                           // rotary
  add_elementwise(mlp, mlp_inputs + 1, 2 * mlp_inputs + 1, part);  // the activation function
  if (layer.has_experts) add_elementwise(routed, 4, 4, part);      // to the experts and back

  // A schedule that splits the weights moves the attention block's activations itself.
  const int blocks = layout_->sharing == Sharing::kTokens ? 2 : 1;
  part.forward.tensor_comm_s = part.backward.tensor_comm_s = blocks * block_comm_s_;
  part.forward.attention_s = attention.forward_s;
  part.backward.attention_s = attention.backward_s;
  part.forward.attention_link_s = attention.forward_s * attention.link_utilisation;
  part.backward.attention_link_s = attention.backward_s * attention.link_utilisation;

  const double size = layout_->element_size();
  const double mlp_bytes = ((mlp_inputs + 1) * mlp + 2 * routed) * size;
  const double gathered_bytes = layout_->matrix_tokens * model.hidden * size;
  if (layout_->attention.training) {
    // Both norms' inputs and outputs; the bottlenecks before and after their own norms.
    const double latent = model.latent ? model.latent->query_rank + model.latent->kv_rank : 0;
    part.saved_bytes = (4 * residual + 2 * latent * layout_->residual_tokens) * size + mlp_bytes +
                       attention.saved_bytes;
    part.working_bytes = std::max(attention.peak_bytes - attention.saved_bytes, mlp_bytes);
  } else {
    part.saved_bytes = kv_cache_bytes(layer);
    part.working_bytes = std::max(attention.peak_bytes, mlp_bytes);
  }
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
