#pragma once

#include <string>
#include <string_view>

#include "attn2d/models/model.hpp"

namespace attn2d {

/// Reads the text of a Hugging Face config.json. `name` names the model and starts every message.
/// Throws InputError for a missing size or a value of the wrong kind. What is guessed or not
/// understood is in Model::warnings.
Model parse_hf_config(std::string_view text, const std::string& name);

}  // namespace attn2d
