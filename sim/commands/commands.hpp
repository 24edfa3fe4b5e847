#pragma once

#include <vector>

#include "attn2d/cli/command.hpp"

namespace attn2d {

/// All of attn2dsim, for dispatch(). It knows algorithms that the caller has registered, too.
std::vector<Command> simulator_commands();

}  // namespace attn2d
