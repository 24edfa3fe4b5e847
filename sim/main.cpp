#include "attn2d/sim/commands/commands.hpp"

int main(int argc, char** argv) {
  return attn2d::exit_status_of(
      "attn2dsim", [&] { attn2d::dispatch(attn2d::simulator_commands(), argc, argv); });
}
