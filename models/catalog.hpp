#pragma once

#include <string>
#include <vector>

#include "attn2d/models/model.hpp"

namespace attn2d {

/// The compiled-in presets, the paper's five first.
std::vector<std::string> model_names();

/// A preset (in any case), a Hugging Face config.json, or a folder that holds one.
/// Throws InputError; for an unknown name, with the nearest match.
Model load_model(const std::string& name_or_path);

}  // namespace attn2d
