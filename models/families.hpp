#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string_view>

// The data of models/families/, which its README.md describes.
namespace attn2d {

/// What holds for a file of any family.
const nlohmann::json& common_rules();

/// The defaults and the rules of a model_type, or of a class such as LlamaForCausalLM, in one
/// object. Null if it is unknown.
const nlohmann::json* find_family(std::string_view name);

}  // namespace attn2d
