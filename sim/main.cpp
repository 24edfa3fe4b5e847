#include <unistd.h>

#include <string_view>

#include "attn2d/sim/commands/commands.hpp"
#include "attn2d/sim/engine/simgrid_client.hpp"
#include "attn2d/sim/simgrid/server.hpp"

int main(int argc, char** argv) {
  if (argc == 2 && std::string_view(argv[1]) == attn2d::kServeSimgrid) {
    attn2d::serve_simgrid(STDIN_FILENO);
  }
  return attn2d::exit_status_of(
      "attn2dsim", [&] { attn2d::dispatch(attn2d::simulator_commands(), argc, argv); });
}
