#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

/// ASCII letters in lower case; other bytes as they are.
std::string lowercase(std::string_view text);

/// The parts between separators, empty ones included.
std::vector<std::string> split(std::string_view text, char separator);

/// The known name that is fewest edits from `name`, ignoring case. `known` must not be empty.
std::string nearest_name(std::string_view name, const std::vector<std::string>& known);

/// "unknown <kind> 'x'; did you mean 'y'? Known: ..."
std::string unknown_name_message(std::string_view kind, std::string_view name,
                                 const std::vector<std::string>& known);

}  // namespace attn2d
