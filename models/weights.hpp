#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/models/model.hpp"

namespace attn2d {

/// The side of a matrix that tensor parallelism cuts.
enum class Cut : std::uint8_t { kNone, kInputs, kOutputs };

/// `copies` weight matrices of one shape, of which each token goes through `active`.
struct Matrix {
  std::int64_t inputs = 0;
  std::int64_t outputs = 0;
  Cut cut = Cut::kNone;
  int copies = 1;
  int active = 1;
};
using Matrices = std::vector<Matrix>;

/// The projections into and out of attention.
Matrices attention_matrices(const Model& model);
/// The MLP, or the router and the experts.
Matrices mlp_matrices(const Model& model, const Layer& layer);
/// From the last layer to the logits. The embedding table has as many elements.
Matrix logits_matrix(const Model& model);

// Counts leave out biases, norms and position tables: a fraction of a percent.
std::int64_t count_parameters(const Model& model);
/// Those that one token meets: fewer where there are experts.
std::int64_t count_active_parameters(const Model& model);

}  // namespace attn2d
