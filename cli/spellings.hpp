#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/cli/flags.hpp"

// What Megatron-LM, NeMo, torchtitan, DeepSpeed, vLLM and transformers call our flags and values.
// Only names with the very same meaning are taken; the others get advice.
namespace attn2d {

/// The word of the command line in our spelling, if it is another name for one of `flags`:
/// "--ranks" for "--cp", and "--dtype=bf16" for "--bf16". Any other word stays as it is.
std::string usual_flag(const std::string& word, const std::vector<std::string>& flags);

/// What to write for a framework's flag that has no twin here.
std::optional<std::string> advice_for_flag(std::string_view name);

/// The choice in the flag's placeholder that `value` is another name for, or else `value`.
std::string usual_value(const Flag& flag, const std::string& value);

}  // namespace attn2d
