#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/run/run.hpp"

namespace attn2d {

/// The flags that say where a command runs.
struct JobFlags {
  std::string backend;
  std::optional<bool> wants_cudnn;
  std::optional<int> threads;
  double timeout_s = kDefaultTimeoutS;
};
void declare_job_flags(Flags& flags, JobFlags& target);
DefaultsHelp workload_defaults_help();
/// choose_workload, with rank 0 alone giving its warnings.
ChosenWorkload choose_job_workload(const World& world, const WorkloadFlags& flags,
                                   const Workload& defaults);
/// Seconds, or a time with its unit, as in "30" or "2 min".
double parse_duration_flag(const std::string& text);

/// Starts a command's ranks: this process as one rank of an MPI job, or else threads.
class Launcher {
 public:
  /// `backends` are in order of preference. `mpi` is null unless there are several processes.
  Launcher(std::vector<BackendKind> backends, World* mpi)
      : backends_(std::move(backends)), mpi_(mpi) {}

  /// Calls `body` on each of this process's ranks. `ranks` is the value of --ranks.
  void run(const JobFlags& flags, std::optional<int> ranks,
           const std::function<void(Worker&)>& body) const;

 private:
  const BackendKind& choose_backend(World& world, const std::string& name) const;

  std::vector<BackendKind> backends_;
  World* mpi_;
};

/// As in "16 ranks on 2 nodes (mpi), back end cuda: NVIDIA H100".
std::string describe_job(const Worker& worker);

}  // namespace attn2d
