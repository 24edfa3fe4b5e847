#pragma once

#include <cstdint>
#include <string_view>

namespace attn2d {

inline constexpr int kMaxNesting = 64;

enum class Syntax : std::uint8_t { kJson, kToml };

/// Throws InputError, naming `source` and the line, where brackets or the parts of a dotted TOML
/// key nest deeper than kMaxNesting. Call it before a parser that recurses sees the text.
void check_nesting(std::string_view text, Syntax syntax, std::string_view source);

}  // namespace attn2d
