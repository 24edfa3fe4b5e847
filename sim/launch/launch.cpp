#include "attn2d/sim/launch/launch.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/sim/launch/deepspeed.hpp"
#include "attn2d/sim/launch/megatron.hpp"
#include "attn2d/sim/launch/torchtitan.hpp"
#include "attn2d/sim/launch/transformers.hpp"

namespace attn2d {

bool has_launcher(const Scenario& scenario) {
  const StepOptions& step = scenario.step;
  return scenario.workload.training && !step.framework.is_ideal() && !step.exceeds_framework;
}

const char* launcher_title(const Scenario& scenario) {
  constexpr std::array kTitles{"Megatron-LM with Transformer Engine", "torchtitan", "DeepSpeed",
                               "Trainer or TRL"};
  return kTitles.at(static_cast<std::size_t>(scenario.step.framework.launcher));
}

bool is_plain_attention(const Trial& trial) {
  const std::string& name = trial.spec.algorithm->name;
  return trial.scenario->workload.ranks == 1 && (name == "ring-zigzag" || name == "ulysses");
}

bool is_even_ulysses(const Trial& trial) {
  const Workload& workload = trial.scenario->workload;
  const int shares = workload.ranks * trial.scenario->step.tensor_parallel;
  return trial.spec.algorithm->name == "ulysses" && workload.heads % shares == 0 &&
         workload.seq % workload.ranks == 0 &&
         std::max(workload.kv_heads, shares) % std::min(workload.kv_heads, shares) == 0;
}

bool framework_offers(const Trial& trial) {
  if (!has_launcher(*trial.scenario)) return false;
  const Launcher launcher = trial.scenario->step.framework.launcher;
  const Scenario& scenario = *trial.scenario;
  if (scenario.pooling.dynamic && launcher != Launcher::kMegatron) return false;
  if (launcher == Launcher::kTransformers) return transformers_offers(trial);
  const bool is_pooled = scenario.pooling.replicas > 1 || scenario.pooling.deals;
  if (is_pooled || scenario.step.keeps_attention == true) return false;
  if (launcher == Launcher::kMegatron) return megatron_offers(trial);
  if (!trial.spec.options.is("accumulate", "input")) return false;
  if (pipe_chunks(trial.spec.options) > 1) return false;
  return launcher == Launcher::kTorchtitan ? torchtitan_offers(trial) : deepspeed_offers(trial);
}

LaunchLine launch_line(const Trial& trial, const Evaluation& evaluation) {
  const Launcher launcher = trial.scenario->step.framework.launcher;
  if (launcher == Launcher::kMegatron) return megatron_line(trial, evaluation);
  if (launcher == Launcher::kTransformers) return transformers_line(trial, evaluation);
  LaunchLine line = launcher == Launcher::kTorchtitan
                        ? torchtitan_line(trial, evaluation.step.value())
                        : deepspeed_line(trial, evaluation.step.value());
  if (const std::string& kernels = trial.scenario->topology.attention.kernels; !kernels.empty()) {
    line.notes.push_back(fmt::format("The model's attention must run {}.", kernels));
  }
  return line;
}

}  // namespace attn2d
