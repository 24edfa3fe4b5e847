#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

/// ASCII letters in lower case; other bytes as they are.
std::string lowercase(std::string_view text);

/// The parts between separators, empty ones included.
std::vector<std::string> split(std::string_view text, char separator);

/// Which known name this is. Case, dashes, underscores and spaces within it make no difference, and
/// true, on, false and off stand for yes and no.
std::optional<std::size_t> find_name(std::string_view name, const std::vector<std::string>& known);

/// A row of a table of synonyms.
struct OtherNames {
  std::string_view usual;
  std::string_view others;  ///< with spaces between them
};
/// Of the first row that has `name` among its others; empty if none has.
std::string_view usual_name(std::string_view name, std::span<const OtherNames> table);

/// "; did you mean 'y'?" if a known name is a slip of the fingers away, or if one of the two names
/// is a part of the other. Otherwise empty, since a far-fetched hint misleads.
std::string hint_for(std::string_view name, const std::vector<std::string>& known);

/// "unknown <kind> 'x'; did you mean 'y'? Known: ...", with a hint only where hint_for has one.
std::string unknown_name_message(std::string_view kind, std::string_view name,
                                 const std::vector<std::string>& known);

}  // namespace attn2d
