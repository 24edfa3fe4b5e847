#include "attn2d/sim/plan/megatron.hpp"

#include <fmt/core.h>

#include "attn2d/schedule/algorithms/megatron_flags.hpp"

namespace attn2d {
namespace {

std::optional<std::string> attention_arguments(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  return megatron_flags(trial.spec, group_workload(scenario.workload, scenario.step));
}

}  // namespace

bool megatron_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  const bool even_stages =
      !scenario.model || scenario.model->layer_count() % scenario.step.pipeline_parallel == 0;
  const bool whole_kv_heads = scenario.workload.kv_heads % scenario.step.tensor_parallel == 0;
  return even_stages && whole_kv_heads && attention_arguments(trial).has_value();
}

std::string megatron_arguments(const Trial& trial, const Evaluation& evaluation) {
  const Scenario& scenario = *trial.scenario;
  const StepOptions& layout = scenario.step;
  std::string flags = attention_arguments(trial).value();
  if (layout.tensor_parallel > 1) {
    flags +=
        fmt::format(" --tensor-model-parallel-size {} --sequence-parallel", layout.tensor_parallel);
  }
  if (layout.pipeline_parallel > 1) {
    flags += fmt::format(" --pipeline-model-parallel-size {}", layout.pipeline_parallel);
  }
  if (!evaluation.step || !scenario.workload.training) return flags;
  flags += fmt::format(" --micro-batch-size {} --global-batch-size {}", layout.micro_batch,
                       scenario.workload.batch);
  if (evaluation.step->zero != Zero::kOff) flags += " --use-distributed-optimizer";
  if (evaluation.step->zero == Zero::kEverything) {
    flags += " --use-megatron-fsdp --data-parallel-sharding-strategy optim_grads_params";
  }
  if (evaluation.step->recompute == Recompute::kFull) {
    flags += " --recompute-granularity full --recompute-method uniform --recompute-num-layers 1";
  }
  return flags;
}

}  // namespace attn2d
