#include "attn2d/sim/commands/commands.hpp"

#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/support/interrupts.hpp"

namespace attn2d {

std::vector<Command> simulator_commands() {
  std::vector<Command> commands = {compare_command(print_report),
                                   plan_command(print_report),
                                   sweep_command(print_report),
                                   schedule_command(),
                                   collective_command(),
                                   calibrate_command(),
                                   list_command()};
  for (Command& command : commands) {
    command.run = [run = command.run] {
      const Session session({.check_interrupt = stop_if_interrupted, .shows_progress = true});
      run();
    };
  }
  return commands;
}

}  // namespace attn2d
