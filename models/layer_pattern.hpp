#pragma once

#include "attn2d/models/config.hpp"
#include "attn2d/models/model.hpp"

namespace attn2d {

/// Gives each of the model's layers its window.
void read_windows(const Config& config, Model& model);

/// Sets Model::experts, and marks the layers that have them. Needs Model::mlp_width.
void read_experts(const Config& config, Model& model);

}  // namespace attn2d
