#pragma once

#include <string_view>

#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// As --op spells it: "send-recv", "all-gather" and so on.
const char* name_of(Pattern pattern);
/// Throws InputError, with the nearest match, for an unknown name.
Pattern parse_pattern(std::string_view name);

}  // namespace attn2d
