#include "attn2d/models/weights.hpp"

#include <algorithm>

namespace attn2d {
namespace {

/// Projections that read the layer's input run as one GEMM, and so do those into bottlenecks.
void append_attention_inputs(std::int64_t hidden, const Attention& attention, Matrices& out) {
  const HeadShape& shape = attention.shape;
  const std::int64_t heads = shape.heads;
  const std::int64_t kv_heads = shape.kv_heads;
  std::int64_t direct = attention.gated ? heads * shape.v_head_dim : 0;
  std::int64_t narrowed = attention.query_rank;

  if (attention.query_rank > 0) {
    out.push_back({attention.query_rank, heads * shape.head_dim, Cut::kOutputs});
  } else {
    direct += heads * shape.head_dim;
  }
  if (attention.keys != KeySource::kEarlierLayer) {
    const int values = attention.keys == KeySource::kOwn ? shape.v_head_dim : 0;
    if (const Latent& latent = shape.latent) {
      const int keys = std::max(0, shape.head_dim - latent.rotary);
      narrowed += latent.width();
      out.push_back({.inputs = latent.rank,
                     .outputs = heads * (keys + values),
                     .cut = Cut::kOutputs,
                     .expands_latent = true});
    } else {
      direct += kv_heads * (shape.head_dim + values);
    }
  }
  if (narrowed > 0) out.push_back({hidden, narrowed, Cut::kNone});
  if (direct > 0) out.push_back({hidden, direct, Cut::kOutputs});
}

void append_attention_output(std::int64_t hidden, const Attention& attention, Matrices& out) {
  std::int64_t width = std::int64_t{attention.shape.heads} * attention.shape.v_head_dim;
  if (attention.output_rank > 0) {
    // The groups' matrices, stacked.
    out.push_back({width, attention.output_rank, Cut::kInputs});
    width = std::int64_t{attention.output_groups} * attention.output_rank;
  }
  out.push_back({width, hidden, Cut::kInputs});
}

}  // namespace

Matrices mixer_matrices(const Model& model, const Layer& layer) {
  Matrices matrices;
  if (layer.attention) {
    append_attention_inputs(model.hidden, *layer.attention, matrices);
    append_attention_output(model.hidden, *layer.attention, matrices);
  }
  if (layer.linear_mixer) {
    matrices.push_back({model.hidden, layer.linear_mixer->inputs, Cut::kOutputs});
    matrices.push_back({layer.linear_mixer->width, model.hidden, Cut::kInputs});
  }
  return matrices;
}

Matrices mlp_matrices(const Model& model, const Layer& layer) {
  Matrices matrices;
  const auto append = [&](std::int64_t outer, std::int64_t width, int copies, int active) {
    const std::int64_t inner = layer.mlp.gated ? 2 * width : width;
    matrices.push_back({outer, inner, Cut::kOutputs, copies, active, copies > 1});
    matrices.push_back({width, outer, Cut::kInputs, copies, active, copies > 1});
  };
  if (layer.mlp.width > 0) append(model.hidden, layer.mlp.width, 1, 1);

  const Experts& experts = layer.mlp.experts;
  if (experts.count == 0) return matrices;
  matrices.push_back({model.hidden, experts.count, Cut::kNone});
  if (experts.latent > 0) {
    matrices.push_back({model.hidden, experts.latent, Cut::kNone});
    matrices.push_back({experts.latent, model.hidden, Cut::kNone});
  }
  append(experts.latent > 0 ? experts.latent : model.hidden, experts.width, experts.count,
         experts.active);
  return matrices;
}

Matrices layer_matrices(const Model& model, const Layer& layer) {
  Matrices matrices = mixer_matrices(model, layer);
  const Matrices mlp = mlp_matrices(model, layer);
  matrices.insert(matrices.end(), mlp.begin(), mlp.end());
  matrices.insert(matrices.end(), layer.other_weights.begin(), layer.other_weights.end());
  return matrices;
}

Matrix logits_matrix(const Model& model) { return {model.hidden, model.vocabulary, Cut::kOutputs}; }

std::int64_t count_parameters(const Model& model) {
  const Matrix logits = logits_matrix(model);
  std::int64_t total = logits.inputs * logits.outputs * (model.tied_embeddings ? 1 : 2);
  for (const Layer& layer : model.layers) {
    for (const Matrix& matrix : layer_matrices(model, layer)) {
      total += matrix.inputs * matrix.outputs * matrix.copies;
    }
  }
  return total;
}

}  // namespace attn2d
