#pragma once

#include <vector>

#include "attn2d/cli/command.hpp"
#include "attn2d/runtime/commands/job.hpp"

namespace attn2d {

// The launcher must outlive the command.
Command run_command(const Launcher& launcher);
Command probe_command(const Launcher& launcher);
Command scan_command();

/// attn2drun's main(). Under MPI, a mistake or failure that all ranks know of gets one message.
int run_program(const std::vector<BackendKind>& backends, int argc, const char* const* argv);

}  // namespace attn2d
