#pragma once

#include <cstdint>

#include "attn2d/models/model.hpp"

namespace attn2d {

/// The projections into and out of the layer's attention and its recurrent part.
Matrices mixer_matrices(const Model& model, const Layer& layer);
/// The dense MLP or the shared experts, and the router and the routed experts.
Matrices mlp_matrices(const Model& model, const Layer& layer);
/// Both, and the layer's other weights.
Matrices layer_matrices(const Model& model, const Layer& layer);
/// From the last layer to the logits. The embedding table has as many elements.
Matrix logits_matrix(const Model& model);

/// Without biases, norms, short convolutions and position tables: a fraction of a percent.
std::int64_t count_parameters(const Model& model);

}  // namespace attn2d
