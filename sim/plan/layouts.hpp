#pragma once

#include <optional>
#include <vector>

#include "attn2d/sim/scenario/scenario.hpp"

namespace attn2d {

/// A number of GPUs to spread a job over. Degrees that are left unset are searched.
struct GpuBudget {
  int gpus = 1;
  std::optional<int> ranks, tensor_parallel, pipeline_parallel, data_parallel;
  int pool = 1;  ///< divides the data-parallel degree
};

/// The sequences of a step that people would train with, which replicas can share.
int usual_batch(const Scenario& scenario, const GpuBudget& budget);

/// Every way in which the scenario's job, which needs a model, can use exactly these GPUs; those
/// with the most GPUs on one sequence first.
std::vector<Scenario> layouts_within(const Scenario& scenario, const GpuBudget& budget);

/// What the ranked span would take with free links and perfectly balanced kernels.
double compute_only_s(const Scenario& scenario);

}  // namespace attn2d
