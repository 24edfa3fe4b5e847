#pragma once

#include <span>
#include <string>

#include "attn2d/cli/command.hpp"

namespace attn2d {

/// What --help prints for `command`, which users start as `invocation`.
std::string help_text(const std::string& invocation, const Command& command,
                      std::span<const Command> subcommands);

}  // namespace attn2d
