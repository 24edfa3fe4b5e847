#include "attn2d/runtime/commands/job.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>

#include "attn2d/cli/console.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

/// In one process, over all its ranks.
constexpr int kMaxKernelThreads = 4096;

}  // namespace

ChosenWorkload choose_job_workload(const World& world, const WorkloadFlags& flags,
                                   const Workload& defaults) {
  const HeldWarnings held;
  ChosenWorkload chosen = choose_workload(flags, defaults);
  if (world.rank() != 0) take_warnings();
  return chosen;
}

double parse_duration_flag(const std::string& text) {
  constexpr double kLongestS = 7 * 24 * 3600;
  const bool has_unit = std::isalpha(static_cast<unsigned char>(trim(text).back())) != 0;
  const double seconds = parse_seconds(has_unit ? text : text + "s");
  if (seconds <= 0 || seconds > kLongestS) {
    throw InputError(fmt::format("{} must be above 0 and at most a week", quote(text)));
  }
  return seconds;
}

DefaultsHelp workload_defaults_help() {
  return {.seq = "2K",
          .type = "fp32 on the CPU, bf16 on GPUs",
          .ranks = "1; under mpirun or srun, one for each process"};
}

void declare_job_flags(Flags& flags, JobFlags& target) {
  flags.section("Machine");
  flags.text("--backend", "cpu|cuda", "Default: cuda where a GPU answers, else cpu",
             target.backend);
  flags.choice("--kernels", "Whose attention kernels (default: cudnn where it takes the workload)",
               target.wants_cudnn, {{"cudnn", true}, {"attn2d", false}});
  flags.count("--threads", "For each rank's CPU kernels (default: its share of the cores)",
              target.threads, 1, kMaxKernelThreads);
  flags.value(
      "--timeout", "SECONDS",
      fmt::format("The longest that a rank waits for another (default {:g})", kDefaultTimeoutS),
      [&target](const std::string& text) { target.timeout_s = parse_duration_flag(text); });
}

const BackendKind& Launcher::choose_backend(World& world, const std::string& name) const {
  std::vector<std::string> names;
  for (const BackendKind& kind : backends_) {
    names.push_back(kind.name);
    if (!name.empty() && lowercase(name) != kind.name) continue;
    try {
      agree(world, [&] {
        const std::string obstacle = kind.obstacle();
        if (obstacle.empty()) return;
        throw InputError(fmt::format("--backend {} cannot run: {}", kind.name, obstacle));
      });
      return kind;
    } catch (const InputError&) {
      if (!name.empty()) throw;
    }
  }
  throw InputError(unknown_name_message("back end", name, names));
}

void Launcher::run(const JobFlags& flags, std::optional<int> ranks,
                   const std::function<void(Worker&)>& body) const {
  const auto run_rank = [&](World& world) {
    Worker worker(world, choose_backend(world, flags.backend), flags.threads);
    // Also at the start, since a job that fails for such a reason never prints its report.
    for (const std::string& warning : worker.backend.warnings) {
      if (world.rank() == 0) print_note("warning: " + warning);
    }
    body(worker);
  };
  if (mpi_ == nullptr) {
    if (flags.threads && ranks.value_or(1) * *flags.threads > kMaxKernelThreads) {
      throw InputError(fmt::format(
          "--threads is for each rank, and one process runs at most {} in all; lower it",
          kMaxKernelThreads));
    }
    return run_on_threads(ranks.value_or(1), flags.timeout_s, run_rank);
  }
  if (ranks && *ranks != mpi_->size()) {
    throw InputError(fmt::format(
        "--ranks is {}, but the launcher started {} processes, each one rank; leave --ranks out",
        *ranks, mpi_->size()));
  }
  mpi_->set_timeout(flags.timeout_s);
  run_rank(*mpi_);
}

std::string describe_job(const Worker& worker) {
  std::string text =
      fmt::format("{} on {} ({}), back end {}: {}", counted(worker.world.size(), "rank"),
                  counted(worker.layout.nodes, "node"), worker.world.name(), worker.kind.name,
                  worker.backend.device->name());
  if (!worker.backend.device->uses_host_memory()) text += ", kernels " + worker.kernels();
  if (!worker.why_not_cudnn.empty()) text += fmt::format(" (not cuDNN: {})", worker.why_not_cudnn);
  return text;
}

}  // namespace attn2d
