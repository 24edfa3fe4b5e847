#include "attn2d/sim/plan/layouts.hpp"

#include <algorithm>
#include <bit>
#include <numbers>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/sim/scenario/serving.hpp"
#include "attn2d/sim/step/layout.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {
namespace {

// Llama 2 trained on 4M tokens a step, and Llama 3 405B on 16M over 16,384 GPUs.
constexpr double kUsualBatchTokens = 4 << 20;
constexpr double kLeastTokensPerGpu = 1 << 10;

/// The divisors of `gpus` that pass `allowed`, or the fixed degree if it is one of them.
template <typename Allowed>
std::vector<int> degrees_of(int gpus, std::optional<int> fixed, Allowed allowed) {
  std::vector<int> degrees = divisors_of(gpus);
  std::erase_if(degrees,
                [&](int degree) { return degree != fixed.value_or(degree) || !allowed(degree); });
  return degrees;
}

}  // namespace

int usual_batch(const Scenario& scenario, const GpuBudget& budget) {
  const double tokens = std::max(kUsualBatchTokens, kLeastTokensPerGpu * budget.gpus);
  const double wanted = std::min<double>(tokens / scenario.workload.seq, kMaxBatch / 2.0);
  // A power of two times what replicas need to use a number of GPUs that is none.
  const auto open = static_cast<unsigned>(
      std::max(1, budget.gpus / budget.ranks.value_or(1) / budget.tensor_parallel.value_or(1) /
                      budget.pipeline_parallel.value_or(1)));
  const auto odd_part = static_cast<int>(open >> std::countr_zero(open));
  const int micro_batch = scenario.step.micro_batch;
  int batch = micro_batch *
              budget.data_parallel.value_or(1.0 * odd_part * micro_batch <= wanted ? odd_part : 1);
  while (batch * std::numbers::sqrt2 < wanted) batch *= 2;
  return batch;
}

std::vector<Scenario> layouts_within(const Scenario& scenario, const GpuBudget& budget) {
  const Workload& workload = scenario.workload;
  const auto splits_heads = [&](int tensor) { return can_split_heads(scenario, tensor); };
  const auto has_layers = [&](int stages) {
    const int chunks = scenario.step.virtual_stages.value_or(1);
    const int layers = scenario.model->layer_count();
    const int experts = scenario.step.expert_parallel.value_or(1);
    return stages <= layers && (chunks == 1 || stages > 1) &&
           !layers_of_chunks(layers, stages * chunks).empty() &&
           budget.gpus / stages %
                   (std::int64_t{experts} * scenario.step.expert_tensor_parallel.value_or(1)) ==
               0;
  };
  const auto splits_batch = [&](int replicas) {
    return replicas % budget.pool == 0 &&
           workload.batch % (std::int64_t{replicas} * scenario.step.micro_batch) == 0;
  };

  std::vector<Scenario> layouts;
  StepOptions step = scenario.step;
  for (const int tensor : degrees_of(budget.gpus, budget.tensor_parallel, splits_heads)) {
    for (const int stages :
         degrees_of(budget.gpus / tensor, budget.pipeline_parallel, has_layers)) {
      const int left = budget.gpus / tensor / stages;
      for (const int replicas : degrees_of(left, budget.data_parallel, splits_batch)) {
        const int ranks = left / replicas;
        if (ranks != budget.ranks.value_or(ranks)) continue;
        step.tensor_parallel = tensor;
        step.pipeline_parallel = stages;
        step.data_parallel = replicas;
        layouts.push_back(with_layout(scenario, ranks, step));
        if (workload.decodes()) set_decoding_defaults(layouts.back(), step.micro_batch > 1, false);
      }
    }
  }
  std::ranges::stable_sort(layouts, std::greater(),
                           [](const Scenario& layout) { return layout.workload.ranks; });
  return layouts;
}

double compute_only_s(const Scenario& scenario) {
  if (!scenario.model) {
    return compute_only_attention_s(scenario.group(), scenario.topology, scenario.step.packs);
  }
  return compute_only_step_s(*scenario.model, scenario.workload, scenario.step, scenario.topology);
}

}  // namespace attn2d
