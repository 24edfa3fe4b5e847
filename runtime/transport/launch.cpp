#include "attn2d/runtime/transport/launch.hpp"

#include <fmt/core.h>

#include <array>
#include <cstdlib>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

struct LaunchVariable {
  const char* name;
  int when_alone;  ///< 1 for a count of processes, 0 for a rank
  const char* remedy;
  const char* only_with = nullptr;  ///< for a name that plain shells have too
};

constexpr const char* kBuildWithMpi =
    "this attn2drun was built without MPI: start it alone with --ranks, or build it with MPI";
constexpr const char* kMatchMpi = "use the mpirun of the MPI that attn2drun was built with";

/// The first that is set decides, so a launcher stands before those that it may run inside.
constexpr std::array kLaunchVariables = {
    LaunchVariable{"WORLD_SIZE", 1, "use mpirun or srun, not torchrun", "TORCHELASTIC_RUN_ID"},
    LaunchVariable{"OMPI_COMM_WORLD_SIZE", 1, kMatchMpi},
    LaunchVariable{"MV2_COMM_WORLD_SIZE", 1, kMatchMpi},
    // MPICH's and Intel's mpiexec, Flux, and srun --mpi=pmi2.
    LaunchVariable{"PMI_SIZE", 1,
                   "use the mpirun of the MPI that attn2drun was built with, or srun --mpi=pmix"},
    LaunchVariable{"MPI_LOCALNRANKS", 1, kMatchMpi},
    LaunchVariable{"PALS_LOCAL_SIZE", 1, kMatchMpi},
    LaunchVariable{"SLURM_STEP_NUM_TASKS", 1, "try srun --mpi=pmix, or mpirun"},
    LaunchVariable{"PMIX_RANK", 0, kMatchMpi}, LaunchVariable{"PMI_RANK", 0, kMatchMpi}};

bool in_environment(const char* name) { return std::getenv(name) != nullptr; }

}  // namespace

Launch::Launch() {
  for (const LaunchVariable& variable : kLaunchVariables) {
    const char* const text = std::getenv(variable.name);
    if (text == nullptr || (variable.only_with != nullptr && !in_environment(variable.only_with))) {
      continue;
    }
    if (const auto value = std::strtol(text, nullptr, 10); value > variable.when_alone) {
      evidence_ = fmt::format("{}={}", variable.name, value);
      remedy_ = variable.remedy;
    }
    break;
  }
  // Some counts are of one node alone, and the first process's rank shows nothing.
  may_have_peers_ = !evidence_.empty() || in_environment("PMIX_RANK") ||
                    in_environment("PMI_RANK") || in_environment("PALS_LOCAL_SIZE");
}

void Launch::require_whole_job(int joined) const {
  if (joined > 1 || evidence_.empty()) return;
  throw InputError(fmt::format(
      "a launcher started several processes ({}), but this one cannot join the others, and each "
      "would run alone; {}",
      evidence_, joined == 0 ? kBuildWithMpi : remedy_));
}

}  // namespace attn2d
