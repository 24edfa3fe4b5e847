#pragma once

#include <vector>

#include "attn2d/cli/command.hpp"

// Each command is the source file of its name in this folder.
namespace attn2d {

Command compare_command();
Command sweep_command();
Command schedule_command();
Command plan_command();
Command collective_command();
Command calibrate_command();
Command list_command();

/// All of attn2dsim, for dispatch(). It knows algorithms that the caller has registered, too.
inline std::vector<Command> simulator_commands() {
  return {
      compare_command(),    plan_command(),      sweep_command(), schedule_command(),
      collective_command(), calibrate_command(), list_command(),
  };
}

}  // namespace attn2d
