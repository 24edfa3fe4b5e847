#pragma once

#include <nlohmann/json.hpp>
#include <string>
#include <string_view>

namespace attn2d {

/// For what we write: fields stay in the order in which they were first set.
using Json = nlohmann::ordered_json;

/// `record` with each of `fields` set.
Json with_fields(Json record, const Json& fields);

/// On one line, or indented. Always valid: bytes that are not UTF-8 become U+FFFD, and NaN and
/// infinity become null.
std::string dump_json(const Json& value, bool indented = false);

/// Throws InputError, naming `source` and the line, for text that is not JSON or nests too deeply.
/// The message quotes nothing of the text, which may hold secrets.
nlohmann::json parse_json(std::string_view text, std::string_view source);

}  // namespace attn2d
