#include "attn2d/models/weights.hpp"

#include <algorithm>

namespace attn2d {
namespace {

Matrices latent_projections(const Model& model, const LatentAttention& latent) {
  const std::int64_t heads = model.heads;
  const std::int64_t kv_per_head =
      std::max(0, model.head_dim - latent.rotary_dim) + model.v_head_dim;
  Matrices matrices{
      {model.hidden, latent.query_rank + latent.kv_rank + latent.rotary_dim, Cut::kNone},
      {latent.kv_rank, heads * kv_per_head, Cut::kOutputs}};
  const int query_inputs = latent.query_rank > 0 ? latent.query_rank : model.hidden;
  matrices.push_back({query_inputs, heads * model.head_dim, Cut::kOutputs});
  return matrices;
}

void append_mlp(const Model& model, std::int64_t width, int copies, int active, Matrices& out) {
  if (width == 0) return;
  out.push_back({model.hidden, model.gated_mlp ? 2 * width : width, Cut::kOutputs, copies, active});
  out.push_back({width, model.hidden, Cut::kInputs, copies, active});
}

std::int64_t count_elements(const Model& model, int Matrix::*multiplicity) {
  const auto elements = [&](const Matrices& matrices) {
    std::int64_t sum = 0;
    for (const Matrix& matrix : matrices)
      sum += matrix.inputs * matrix.outputs * matrix.*multiplicity;
    return sum;
  };
  std::int64_t total = elements({logits_matrix(model)}) * (model.tied_embeddings ? 1 : 2);
  total += elements(attention_matrices(model)) * model.layer_count();
  for (const Layer& layer : model.layers) total += elements(mlp_matrices(model, layer));
  return total;
}

}  // namespace

Matrices attention_matrices(const Model& model) {
  const std::int64_t heads = model.heads;
  const std::int64_t kv_heads = model.kv_heads;
  const std::int64_t qkv = heads * model.head_dim + kv_heads * (model.head_dim + model.v_head_dim);
  Matrices matrices = model.latent ? latent_projections(model, *model.latent)
                                   : Matrices{{model.hidden, qkv, Cut::kOutputs}};
  matrices.push_back({heads * model.v_head_dim, model.hidden, Cut::kInputs});
  return matrices;
}

Matrices mlp_matrices(const Model& model, const Layer& layer) {
  Matrices matrices;
  if (!layer.has_experts) {
    append_mlp(model, model.mlp_width, 1, 1, matrices);
    return matrices;
  }
  const Experts& experts = model.experts;
  matrices.push_back({model.hidden, experts.count, Cut::kNone});
  append_mlp(model, experts.width, experts.count, experts.active, matrices);
  append_mlp(model, experts.shared_width, 1, 1, matrices);
  return matrices;
}

Matrix logits_matrix(const Model& model) { return {model.hidden, model.vocabulary, Cut::kOutputs}; }

std::int64_t count_parameters(const Model& model) { return count_elements(model, &Matrix::copies); }

std::int64_t count_active_parameters(const Model& model) {
  return count_elements(model, &Matrix::active);
}

}  // namespace attn2d
