#include "attn2d/runtime/commands/commands.hpp"

#include <fmt/core.h>

#include <cstdio>

#include "attn2d/runtime/transport/launch.hpp"
#include "attn2d/runtime/transport/mpi_world.hpp"

namespace attn2d {

int run_program(const std::vector<BackendKind>& backends, int argc, const char* const* argv) {
  const Launch launch;
  // Outlives the message: a launcher may kill rank 0 as soon as another rank exits.
  const std::unique_ptr<World> mpi =
      launch.may_have_peers() ? join_mpi_job(kDefaultTimeoutS) : nullptr;
  World* const processes = mpi && mpi->size() > 1 ? mpi.get() : nullptr;
  const bool speaks = processes == nullptr || processes->rank() == 0;
  // For --help and --version.
  if (!speaks && std::freopen("/dev/null", "w", stdout) == nullptr) return 1;

  const Launcher launcher(backends, processes);
  int silent_status = 0;
  const int status = exit_status_of("attn2drun", [&] {
    try {
      launch.require_whole_job(mpi ? mpi->size() : 0);
      dispatch({run_command(launcher), probe_command(launcher), scan_command()}, argc, argv);
    } catch (const InputError&) {
      if (speaks) throw;
      silent_status = 2;
    } catch (const AgreedFailure&) {
      if (speaks) throw;
      silent_status = 1;
    } catch (const std::exception& error) {
      if (processes == nullptr) throw;
      abort_mpi_job(fmt::format("rank {}: {}", processes->rank(), error.what()));
    }
  });
  return speaks ? status : silent_status;
}

}  // namespace attn2d
