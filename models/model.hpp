#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace attn2d {

inline constexpr int kMaxLayers = 4096;

/// DeepSeek's multi-head latent attention: Q, K and V are projected through narrow bottlenecks.
struct LatentAttention {
  int query_rank = 0;  ///< 0: Q is projected directly
  int kv_rank = 0;
  int rotary_dim = 0;  ///< the part of a key that all heads share
};

/// A mixture of experts in place of the MLP.
struct Experts {
  int count = 0;
  int active = 0;  ///< for each token
  int width = 0;
  int shared_width = 0;  ///< of the experts that every token visits, together
};

/// What differs between the layers of one model.
struct Layer {
  std::int64_t window = 0;  ///< as in Mask::with_window; 0 for none
  bool has_experts = false;

  bool operator==(const Layer&) const = default;
};

/// The shape of a transformer.
struct Model {
  std::string name;
  std::vector<Layer> layers;
  int hidden = 0;
  int heads = 0;
  int kv_heads = 0;
  int head_dim = 0;  ///< of Q and K
  int v_head_dim = 0;
  int mlp_width = 0;
  bool gated_mlp = false;  ///< three matrices, as in SwiGLU, instead of two
  int vocabulary = 0;
  bool tied_embeddings = false;
  std::optional<LatentAttention> latent;
  Experts experts;
  /// Sentences on where this shape only approximates the real model. Show them to the user.
  std::vector<std::string> approximations;

  int layer_count() const { return static_cast<int>(layers.size()); }
};

/// The first `count` layers; past the model's own depth its pattern of layers repeats.
/// Throws InputError unless 1 <= count <= kMaxLayers.
Model with_layers(Model model, int count);

/// The window of the layer whose attention costs most; 0 if any layer has none.
std::int64_t widest_window(const Model& model);

}  // namespace attn2d
