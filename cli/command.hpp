#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/cli/flags.hpp"

namespace attn2d {

/// A program's main job, or one of its subcommands. `run` owns what the flags write to:
///
///   auto arguments = std::make_shared<Arguments>();
///   Command command{"list", "Names the presets", {"attn2dsim list"}};
///   command.flags.toggle("--all", "...", arguments->all);
///   command.run = [arguments] { list(*arguments); };
struct Command {
  std::string name;  ///< the program's name for its main job
  std::string summary;
  std::vector<std::string> examples;  ///< command lines, for --help
  Flags flags;
  /// Fails by throwing InputError or RunError.
  std::function<void()> run;
};

/// Reads the command line and runs the command that it names, or prints --help or --version.
/// The first command is the main job. A mistake is an InputError, with the nearest match.
void dispatch(const std::vector<Command>& commands, int argc, const char* const* argv);

/// For main(): runs `body` and returns the exit status, after one message on standard error for
/// whatever it threw. 2 is for InputError and lack of memory, 1 for any other failure.
int exit_status_of(std::string_view program, const std::function<void()>& body);

}  // namespace attn2d
