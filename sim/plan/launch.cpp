#include "attn2d/sim/plan/launch.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/sim/plan/megatron.hpp"
#include "attn2d/sim/step/layout.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

bool is_plain_causal(const Scenario& scenario) {
  const Mask& mask = scenario.workload.mask;
  return mask.is_causal() && mask.window() == 0 && mask.document_ends().size() <= 1 &&
         count_windowed_layers(*scenario.model) == 0;
}

bool is_plain_attention(const Trial& trial) {
  const std::string& name = trial.spec.algorithm->name;
  return trial.scenario->workload.ranks == 1 && (name == "ring-zigzag" || name == "ulysses");
}

/// PyTorch's context parallelism: a zigzag ring, or an all-gather of all heads.
bool torchtitan_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  const Workload& workload = scenario.workload;
  const int tensor = scenario.step.tensor_parallel;
  if (workload.kv_heads % tensor != 0 || workload.seq % tensor != 0) return false;
  if (is_plain_attention(trial)) return true;
  const std::string& name = trial.spec.algorithm->name;
  const Options& options = trial.spec.options;
  const bool gathers =
      name == "allgather" && options.count("head-chunk") * tensor >= workload.heads;
  return (gathers || (name == "ring-zigzag" && options.is("trailing-hop", "no"))) &&
         workload.ranks > 1 && is_plain_causal(scenario) &&
         workload.seq % (std::int64_t{2} * workload.ranks * tensor) == 0;
}

LaunchLine torchtitan_line(const Trial& trial, const Setting& setting) {
  const Scenario& scenario = *trial.scenario;
  const StepOptions& step = scenario.step;
  const Workload& workload = scenario.workload;
  const bool staged = step.pipeline_parallel > 1;
  LaunchLine line{fmt::format(
      "--training.seq_len {} --training.local_batch_size {} --training.global_batch_size {} "
      "--compile.enable",
      workload.seq, staged ? workload.batch / step.data_parallel : step.micro_batch,
      workload.batch)};
  const auto add = [&](bool wanted, std::string_view name, const auto& value) {
    if (wanted) line.flags += fmt::format(" --parallelism.{} {}", name, value);
  };
  const auto note = [&](bool wanted, const char* sentence) {
    if (wanted) line.notes.emplace_back(sentence);
  };
  add(true, "data_parallel_shard_degree", step.data_parallel);
  add(!staged, "fsdp_reshard_after_forward",
      setting.zero == Zero::kEverything ? "always" : "never");
  add(true, "context_parallel_degree", workload.ranks);
  add(workload.ranks > 1, "context_parallel_rotate_method",
      trial.spec.algorithm->name == "allgather" ? "allgather" : "alltoall");
  add(true, "tensor_parallel_degree", step.tensor_parallel);
  if (setting.tensor_overlap) line.flags += " --parallelism.enable_async_tensor_parallel";
  add(true, "pipeline_parallel_degree", step.pipeline_parallel);
  add(staged, "pipeline_parallel_microbatch_size", step.micro_batch);
  add(staged, "pipeline_parallel_schedule",
      setting.virtual_stages > 1 ? "Interleaved1F1B" : "1F1B");
  add(setting.virtual_stages > 1, "pipeline_parallel_layers_per_stage",
      divide_up(scenario.model->layer_count() + 2,
                step.pipeline_parallel * setting.virtual_stages));
  add(setting.expert_parallel > 1, "expert_parallel_degree", setting.expert_parallel);
  add(setting.expert_parallel > 1, "expert_tensor_parallel_degree", setting.expert_tensor_parallel);
  line.flags += fmt::format(" --activation_checkpoint.mode {}", name_of(setting.recompute));
  if (setting.recompute == Recompute::kSelective) {
    line.flags += " --activation_checkpoint.selective_ac_option op";
  }
  if (setting.fp8) line.flags += " --model.converters quantize.linear.float8";
  if (setting.offload.optimizer) line.flags += " --training.enable_cpu_offload";
  note(true, "The names are those of torchtitan 0.2.");
  note(setting.offload.optimizer, "It offloads weights too, which the prediction leaves out.");
  note(setting.zero < Zero::kGradients, "Its FSDP has no ZeRO 0 or 1; this line is ZeRO 2.");
  note(!setting.fp32_gradients, "It reduces gradients in fp32, not in 16 bits as predicted.");
  note(setting.tiled_loss || setting.tiled_mlp || setting.offload.activations ||
           setting.recomputed_layers > 0,
       "It has no flag for tiling, for offloading activations or for recomputing some layers.");
  return line;
}

bool deepspeed_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  const Workload& workload = scenario.workload;
  if (scenario.step.tensor_parallel > 1 || scenario.step.pipeline_parallel > 1) return false;
  return is_plain_attention(trial) ||
         (trial.spec.algorithm->name == "ulysses" && workload.heads % workload.ranks == 0 &&
          workload.seq % workload.ranks == 0 &&
          std::max(workload.kv_heads, workload.ranks) %
                  std::min(workload.kv_heads, workload.ranks) ==
              0);
}

LaunchLine deepspeed_line(const Trial& trial, const StepPrediction& step) {
  const Scenario& scenario = *trial.scenario;
  const Setting& setting = step.setting;
  const DataType type = scenario.workload.type;
  nlohmann::ordered_json config = {
      {"train_micro_batch_size_per_gpu", scenario.step.micro_batch},
      {"gradient_accumulation_steps", step.micro_batches},
      {"sequence_parallel_size", scenario.workload.ranks},
      {"zero_optimization",
       {{"stage", static_cast<int>(setting.zero)}, {"overlap_comm", setting.weight_overlap}}}};
  if (type != DataType::kFp32) config[name_of(type)] = {{"enabled", true}};
  const char* gradients = name_of(setting.fp32_gradients ? DataType::kFp32 : type);
  config["data_types"] = {{"grad_accum_dtype", gradients}};
  config["communication_data_type"] = config["seq_parallel_communication_data_type"] = gradients;
  if (setting.offload.optimizer) {
    config["zero_optimization"]["offload_optimizer"] = {{"device", "cpu"}, {"pin_memory", true}};
  }
  if (setting.offload.activations)
    config["activation_checkpointing"] = {{"cpu_checkpointing", true}};
  LaunchLine line{"--deepspeed_config ds_config.json", config.dump()};
  const auto note = [&](bool wanted, const std::string& sentence) {
    if (wanted) line.notes.push_back(sentence);
  };
  note(scenario.workload.ranks > 1,
       fmt::format("Register UlyssesSPAttentionHF on the model, for sequences of {} tokens.",
                   scenario.workload.seq));
  note(setting.recompute == Recompute::kFull, "Turn on the model's gradient checkpointing.");
  note(setting.tiled_loss, "Wrap the loss in TiledFusedLogitsLoss.");
  note(setting.tiled_mlp, "Wrap the MLP in TiledMLP.");
  note(setting.expert_parallel > 1,
       fmt::format("Give its MoE layers ep_size={}.", setting.expert_parallel));
  note(setting.fp8 || setting.recompute == Recompute::kSelective || setting.recomputed_layers > 0,
       "FP8, and recomputing less than every layer, are the model's to do; it has no setting.");
  return line;
}

Launcher launcher_of(const Scenario& scenario) { return scenario.step.framework.launcher; }

}  // namespace

bool has_launcher(const Scenario& scenario) {
  const StepOptions& step = scenario.step;
  return scenario.workload.training && !step.framework.is_ideal() && !step.exceeds_framework;
}

const char* launcher_title(const Scenario& scenario) {
  if (launcher_of(scenario) == Launcher::kTorchtitan) return "torchtitan";
  return launcher_of(scenario) == Launcher::kDeepspeed ? "DeepSpeed" : kMegatronTitle;
}

bool framework_offers(const Trial& trial) {
  if (!has_launcher(*trial.scenario)) return false;
  const Launcher launcher = launcher_of(*trial.scenario);
  if (launcher == Launcher::kMegatron) return megatron_offers(trial);
  if (!trial.spec.options.is("accumulate", "input")) return false;
  if (pipe_chunks(trial.spec.options) > 1) return false;
  return launcher == Launcher::kTorchtitan ? torchtitan_offers(trial) : deepspeed_offers(trial);
}

LaunchLine launch_line(const Trial& trial, const Evaluation& evaluation) {
  const Launcher launcher = launcher_of(*trial.scenario);
  if (launcher == Launcher::kMegatron) return megatron_line(trial, evaluation);
  LaunchLine line = launcher == Launcher::kTorchtitan
                        ? torchtitan_line(trial, evaluation.step.value().setting)
                        : deepspeed_line(trial, evaluation.step.value());
  if (const std::string& kernels = trial.scenario->topology.attention.kernels; !kernels.empty()) {
    line.notes.push_back(fmt::format("The model's attention must run {}.", kernels));
  }
  return line;
}

}  // namespace attn2d
