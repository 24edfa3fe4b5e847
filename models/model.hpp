#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/schedule/program/workload.hpp"
#include "attn2d/schedule/recurrent/shape.hpp"

namespace attn2d {

inline constexpr int kMaxLayers = 4096;

/// The side of a matrix that tensor parallelism cuts.
enum class Cut : std::uint8_t { kNone, kInputs, kOutputs };

/// `copies` weight matrices of one shape, of which each token goes through `active`.
struct Matrix {
  std::int64_t inputs = 0;
  std::int64_t outputs = 0;
  Cut cut = Cut::kNone;
  int copies = 1;
  int active = 1;
  bool routed = false;  ///< the MLP's experts, which expert parallelism spreads
  bool expands_latent = false;

  bool operator==(const Matrix&) const = default;
};
using Matrices = std::vector<Matrix>;

struct HeadShape {
  int heads = 0;
  int kv_heads = 0;
  int head_dim = 0;  ///< of Q and K
  int v_head_dim = 0;
  Latent latent;
  Sparsity sparsity;

  bool operator==(const HeadShape&) const = default;
};

enum class KeySource : std::uint8_t {
  kOwn,
  kSameAsValues,  ///< one projection gives both
  kEarlierLayer,  ///< keys and values alike: no projection and no cache
};

/// Softmax attention over the sequence, with its projections.
struct Attention {
  HeadShape shape;
  std::int64_t window = 0;  ///< as in Mask::with_window; 0 for none
  KeySource keys = KeySource::kOwn;
  bool gated = false;  ///< a further projection scales each element of the output

  // Bottlenecks in the projections, besides the latent; 0 for none.
  int query_rank = 0;
  int output_rank = 0;  ///< of each of the output_groups groups of heads
  int output_groups = 1;

  bool operator==(const Attention&) const = default;
};

/// A recurrent layer, whose cost is linear in the sequence: state-space, linear attention or
/// convolution.
struct LinearMixer {
  int inputs = 0;          ///< columns of the projection into it, gates included
  int width = 0;           ///< channels that it mixes, and projects back
  int state = 0;           ///< elements that a channel carries from token to token
  recurrent::Shape shape;  ///< what its tokens need of earlier ones

  bool operator==(const LinearMixer&) const = default;
};

/// Routed experts; none where `count` is 0.
struct Experts {
  int count = 0;
  int active = 0;  ///< for each token
  int width = 0;
  int latent = 0;  ///< tokens are narrowed to this before they are routed; 0: they are not

  bool operator==(const Experts&) const = default;
};

struct Mlp {
  int width = 0;       ///< of what every token visits: a dense MLP, or the shared experts together
  bool gated = false;  ///< three matrices, as in SwiGLU, instead of two
  Experts experts;

  bool empty() const { return width == 0 && experts.count == 0; }
  bool operator==(const Mlp&) const = default;
};

/// Attention and a recurrent layer side by side, and then an MLP. Any of them may be absent.
struct Layer {
  std::optional<Attention> attention;
  std::optional<LinearMixer> linear_mixer;
  Mlp mlp;
  /// Such as an indexer, cross-attention, or a table that no token multiplies (`active` is 0).
  Matrices other_weights;
  /// Earlier results of which each block's input is a weighted sum, besides the usual residual.
  int earlier_residuals = 0;

  bool has_mixer() const { return attention || linear_mixer; }
  bool operator==(const Layer&) const = default;
};

struct Model {
  std::string name;
  std::vector<Layer> layers;
  int hidden = 0;
  HeadShape shape;     ///< the one that reports show; a layer may have another
  bool causal = true;  ///< if not, the mask is full by default and prefill keeps no cache
  int vocabulary = 0;
  bool tied_embeddings = false;
  bool has_sinks = false;  ///< a learned logit in each head's softmax, which only some kernels take
  bool adapter_takes_it = true;  ///< whether attn2d.transformers can share out its tokens
  /// Sentences on how what was understood is simplified: a result's assumptions.
  std::vector<std::string> approximations;
  /// Sentences on what was guessed, not understood or is costed wrongly: a report's warnings.
  std::vector<std::string> warnings;

  int layer_count() const { return static_cast<int>(layers.size()); }
};

/// The first `count` layers; past the model's own depth its pattern of layers repeats.
Model with_layers(Model model, int count);

/// Layers that run the same attention kernels and send the same bytes.
struct AttentionKind {
  HeadShape shape;
  std::int64_t window = 0;
  int layers = 0;

  bool describes(const Attention& attention) const {
    return shape == attention.shape && window == attention.window;
  }
};
/// In the order of their first layers.
std::vector<AttentionKind> attention_kinds(const Model& model);

/// What a layer needs of earlier tokens outside attention: its recurrent part, or the rows before
/// each run of tokens that compressed attention pools and sees one by one.
std::optional<recurrent::Shape> mixer_shape(const Model& model, const Layer& layer);

struct MixerKind {
  recurrent::Shape shape;
  int layers = 0;
};
/// In the order of their first layers.
std::vector<MixerKind> mixer_kinds(const Model& model);

/// What divides the experts of every layer, and the narrowest of them. No count without experts.
Experts common_experts(const Model& model);

bool has_linear_mixers(const Model& model);
int count_attention_layers(const Model& model);
int count_windowed_layers(const Model& model);
/// The window of the layer whose attention costs most; 0 if any attention has none.
std::int64_t widest_window(const Model& model);

HeadShape shape_of(const Workload& workload);
Workload with_attention(Workload workload, const HeadShape& shape, std::int64_t window);

}  // namespace attn2d
