#include "attn2d/sim/launch/deepspeed.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

namespace attn2d {

bool deepspeed_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  if (scenario.step.tensor_parallel > 1 || scenario.step.pipeline_parallel > 1) return false;
  if (is_plain_attention(trial)) return true;
  // UlyssesSPAttentionHF takes one shape of heads, and shares out neither sinks nor recurrent
  // layers.
  const Model& model = *scenario.model;
  const auto differs = [&](const AttentionKind& kind) {
    return kind.shape != model.shape || kind.shape.head_dim != kind.shape.v_head_dim;
  };
  return is_even_ulysses(trial) && !model.has_sinks && !has_linear_mixers(model) &&
         std::ranges::none_of(attention_kinds(model), differs);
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
  if (setting.expert_parallel > 1) {
    config["expert_parallel"] = {{"enabled", true}, {"autoep_size", setting.expert_parallel}};
  }
  LaunchLine line{.flags = "--deepspeed_config ds_config.json",
                  .config = config.dump(),
                  .config_file = "ds_config.json"};
  const auto note = [&](bool wanted, const std::string& sentence) {
    if (wanted) line.notes.push_back(sentence);
  };
  note(scenario.workload.ranks > 1,
       fmt::format("Register UlyssesSPAttentionHF on the model, for sequences of {} tokens.",
                   scenario.workload.seq));
  note(setting.recompute == Recompute::kFull, "Turn on the model's gradient checkpointing.");
  // The configuration's cpu_checkpointing reaches only DeepSpeed's own checkpoint().
  note(setting.offload.activations,
       "Run both passes inside deepspeed.runtime.activation_checkpointing.offload_activations."
       "CheckpointHiddenStatesOffload().");
  note(setting.tiled_loss, "Wrap the loss in TiledFusedLogitsLoss.");
  note(setting.tiled_mlp, "Wrap the MLP in TiledMLP.");
  note(setting.expert_parallel > 1, "AutoEP must have a preset for the model's family.");
  return line;
}

}  // namespace attn2d
