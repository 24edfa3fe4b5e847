// Takes the place of mpi_world.cpp in a build without MPI.
#include <cstdlib>

#include "attn2d/cli/console.hpp"
#include "attn2d/runtime/transport/mpi_world.hpp"

namespace attn2d {

std::unique_ptr<World> join_mpi_job(double /*timeout_s*/) { return nullptr; }

void abort_mpi_job(const std::string& message) {
  print_note("attn2drun: " + message);
  std::_Exit(1);
}

}  // namespace attn2d
