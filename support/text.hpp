#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

/// Without leading and trailing ASCII white space.
std::string_view trim(std::string_view text);

std::string join(const std::vector<std::string>& parts, std::string_view separator);

/// Valid UTF-8 stays as it is. Any other byte is read as Latin-1.
std::string to_valid_utf8(std::string_view text);

/// Valid UTF-8 with each control character written as \xNN, so that it is safe on a terminal.
std::string printable(std::string_view text);

/// A user's text as a message shows it: printable, cut when long, and in single quotes.
std::string quote(std::string_view text);

/// A file's bytes with "\n" line ends and no byte-order mark. What is marked as UTF-16 or UTF-32
/// becomes UTF-8; other bytes stay as they are. Throws InputError for what is not text.
std::string decode_text(std::string bytes);

}  // namespace attn2d
