#include "attn2d/models/model.hpp"

#include <algorithm>
#include <numeric>

namespace attn2d {

Model with_layers(Model model, int count) {
  const int depth = model.layer_count();
  model.layers.resize(count);
  for (int index = depth; index < count; ++index) model.layers[index] = model.layers[index - depth];
  return model;
}

std::vector<AttentionKind> attention_kinds(const Model& model) {
  std::vector<AttentionKind> kinds;
  for (const Layer& layer : model.layers) {
    if (!layer.attention) continue;
    const Attention& attention = *layer.attention;
    auto kind = std::find_if(kinds.begin(), kinds.end(), [&](const AttentionKind& known) {
      return known.describes(attention);
    });
    if (kind == kinds.end()) kind = kinds.insert(kind, {attention.shape, attention.window});
    ++kind->layers;
  }
  return kinds;
}

std::optional<recurrent::Shape> mixer_shape(const Model& model, const Layer& layer) {
  if (layer.linear_mixer) return layer.linear_mixer->shape;
  if (!layer.attention || layer.attention->shape.sparsity.pool == 1) return std::nullopt;
  const Sparsity& sparsity = layer.attention->shape.sparsity;
  return recurrent::Shape{.conv_width = std::max(sparsity.local, sparsity.pool) + 1,
                          .conv_channels = model.hidden,
                          .hidden = model.hidden};
}

std::vector<MixerKind> mixer_kinds(const Model& model) {
  std::vector<MixerKind> kinds;
  for (const Layer& layer : model.layers) {
    const std::optional<recurrent::Shape> shape = mixer_shape(model, layer);
    if (!shape) continue;
    auto kind = std::ranges::find(kinds, *shape, &MixerKind::shape);
    if (kind == kinds.end()) kind = kinds.insert(kind, {*shape});
    ++kind->layers;
  }
  return kinds;
}

Experts common_experts(const Model& model) {
  Experts common;
  for (const Layer& layer : model.layers) {
    const Experts& experts = layer.mlp.experts;
    if (experts.count == 0) continue;
    common.width = common.count == 0 ? experts.width : std::min(common.width, experts.width);
    common.count = std::gcd(common.count, experts.count);
  }
  return common;
}

bool has_linear_mixers(const Model& model) {
  return std::ranges::any_of(model.layers,
                             [](const Layer& layer) { return layer.linear_mixer.has_value(); });
}

int count_attention_layers(const Model& model) {
  int count = 0;
  for (const Layer& layer : model.layers) count += layer.attention.has_value();
  return count;
}

int count_windowed_layers(const Model& model) {
  int count = 0;
  for (const AttentionKind& kind : attention_kinds(model)) {
    count += kind.window > 0 || kind.shape.sparsity.local > 0 ? kind.layers : 0;
  }
  return count;
}

std::int64_t widest_window(const Model& model) {
  std::int64_t widest = 0;
  for (const AttentionKind& kind : attention_kinds(model)) {
    if (kind.window == 0) return 0;
    widest = std::max(widest, kind.window);
  }
  return widest;
}

HeadShape shape_of(const Workload& workload) {
  return {workload.heads,      workload.kv_heads, workload.head_dim,
          workload.v_head_dim, workload.latent,   workload.sparsity};
}

Workload with_attention(Workload workload, const HeadShape& shape, std::int64_t window) {
  workload.heads = shape.heads;
  workload.kv_heads = shape.kv_heads;
  workload.head_dim = shape.head_dim;
  workload.v_head_dim = shape.v_head_dim;
  // Flags may have given the model heads that its latent does not make.
  const bool is_latent = shape.kv_heads == shape.heads && shape.latent.rotary <= shape.head_dim;
  workload.latent = is_latent ? shape.latent : Latent{};
  workload.sparsity = shape.sparsity;
  workload.mask = workload.mask.with_window(window);
  return workload;
}

}  // namespace attn2d
