#include "attn2d/sim/step/options.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <utility>

#include "attn2d/support/errors.hpp"

namespace attn2d {

int total_gpus(const Workload& workload, const StepOptions& options) {
  const double gpus = static_cast<double>(workload.ranks) * options.tensor_parallel *
                      options.pipeline_parallel * options.data_parallel;
  if (gpus > kMaxRanks) {
    throw InputError(
        fmt::format("--ranks {} x --tp {} x --pp {} x --dp {} is more than the limit of {} GPUs",
                    workload.ranks, options.tensor_parallel, options.pipeline_parallel,
                    options.data_parallel, kMaxRanks));
  }
  return static_cast<int>(gpus);
}

Workload group_workload(Workload workload, const StepOptions& options) {
  const int tensor = options.tensor_parallel;
  if (workload.heads % tensor != 0) {
    throw InputError(fmt::format("--tp {} does not divide the {} heads", tensor, workload.heads));
  }
  if (workload.kv_heads % tensor != 0 && tensor % workload.kv_heads != 0) {
    throw InputError(fmt::format("--tp {} must divide the {} kv heads or be a multiple of them",
                                 tensor, workload.kv_heads));
  }
  if (workload.batch % options.data_parallel != 0) {
    throw InputError(fmt::format(
        "--batch {} counts the sequences of all replicas, so it must be a multiple of --dp {}",
        workload.batch, options.data_parallel));
  }
  workload.heads /= tensor;
  workload.kv_heads = std::max(1, workload.kv_heads / tensor);
  workload.batch /= options.data_parallel;
  workload.ranks_per_node = std::max(1, workload.ranks_per_node / tensor);
  const bool sends_latent =
      options.sends_latent.value_or(workload.ranks > 1 && !workload.has_cache());
  return sends_latent ? workload : with_expanded_keys(std::move(workload));
}

bool ships_algorithms(const Framework& framework) {
  return !framework.is_ideal() && !framework.runs_attn2d();
}

bool is_frameworks_own(const Spec& spec, const StepOptions& options) {
  constexpr std::array kShipped{"ring-zigzag", "ulysses", "usp", "allgather"};
  return ships_algorithms(options.framework) &&
         std::ranges::count(kShipped, spec.algorithm->name) > 0;
}

bool runs_in_attn2d(const Spec& spec, const StepOptions& options) {
  return !spec.algorithm->splits_weights && !is_frameworks_own(spec, options);
}

Workload as_run(Workload workload, const Spec& spec, const StepOptions& options) {
  return options.sends_latent.value_or(runs_in_attn2d(spec, options))
             ? workload
             : with_expanded_keys(std::move(workload));
}

}  // namespace attn2d
