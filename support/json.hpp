#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string_view>

namespace attn2d {

/// Throws InputError, naming `source` and the line, for text that is not JSON or nests too deeply.
/// The message quotes nothing of the text, which may hold secrets.
nlohmann::json parse_json(std::string_view text, std::string_view source);

}  // namespace attn2d
