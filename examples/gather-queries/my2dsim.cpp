// All of attn2dsim, with one more algorithm.

#include <attn2d/sim/commands/commands.hpp>

#include "gather_queries.hpp"

int main(int argc, char** argv) {
  return attn2d::exit_status_of("my2dsim", [&] {
    attn2d::register_algorithm(gather_queries());
    attn2d::dispatch(attn2d::simulator_commands(), argc, argv);
  });
}
