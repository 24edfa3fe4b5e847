#include "attn2d/sim/launch/transformers.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "attn2d/sim/scenario/pooling.hpp"

namespace attn2d {

bool transformers_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  if (scenario.workload.ranks == 1) return is_plain_attention(trial);
  return scenario.workload.mask.is_causal() && scenario.model->adapter_takes_it &&
         !trial.spec.algorithm->splits_weights;
}

std::string dealing_call(const Scenario& scenario) {
  const DealingTable table = dealing_table(scenario.as_loaded(), scenario.pooling.replicas);
  return fmt::format(
      "attn2d.deal(lengths, replicas={}, micro_batches={}, max_tokens={}, hidden={})",
      table.replicas, table.micro_batches, table.max_tokens, table.hidden);
}

LaunchLine transformers_line(const Trial& trial, const Evaluation& evaluation) {
  const Scenario& scenario = *trial.scenario;
  const Scenario& loaded = scenario.as_loaded();
  const Pooling& pooling = scenario.pooling;
  const StepPrediction& step = evaluation.step.value();
  const Setting& setting = step.setting;
  const DataType type = scenario.workload.type;
  // FSDP's own checkpointing saves an all-gather, but only the model's can offload.
  const bool offloads = setting.offload.activations;
  const nlohmann::ordered_json config = {
      {"version", 2},
      {"reshard_after_forward", setting.zero == Zero::kEverything},
      {"activation_checkpointing", setting.recompute == Recompute::kFull && !offloads},
      {"cpu_ram_efficient_loading", true}};
  LaunchLine line{.config = config.dump(), .config_file = "fsdp.json"};
  line.flags = fmt::format(
      "--per_device_train_batch_size {} --gradient_accumulation_steps {} --bf16 {} --fp16 {} "
      "--fsdp --fsdp_config {} --gradient_checkpointing {}",
      loaded.step.micro_batch, step.micro_batches, type == DataType::kBf16, type == DataType::kFp16,
      line.config_file, offloads);
  if (offloads) line.flags += R"( --gradient_checkpointing_kwargs '{"offload": true}')";
  if (step.micro_batches > 1) {  // or each GPU would keep whole gradients between them
    line.flags +=
        R"( --accelerator_config '{"gradient_accumulation_kwargs": {"sync_each_batch": true}}')";
  }
  if (scenario.workload.ranks > 1) {
    line.code =
        fmt::format(R"(attn2d.transformers.parallelize(trainer, ranks={}, {}{}algorithm="{}"))",
                    loaded.workload.ranks,
                    pooling.replicas > 1 ? fmt::format("pool={}, ", pooling.replicas) : "",
                    setting.keeps_attention ? "keep_attention=True, " : "", evaluation.spec);
  }
  line.notes.push_back(
      fmt::format("Start {} processes with torchrun, and give each row of a batch {} tokens.",
                  total_gpus(scenario.workload, scenario.step), loaded.workload.seq));
  if (pooling.deals) {
    line.notes.push_back(fmt::format(
        "The trainer moves no document between micro-batches, so your sampler must fill each "
        "step's from {}{}.",
        dealing_call(scenario), pooling.replicas > 1 ? ", whose replicas are the pools" : ""));
  }
  if (setting.tiled_loss) {
    line.notes.emplace_back("Use TRL's SFTTrainer or DPOTrainer: Trainer does not tile the loss.");
  }
  return line;
}

}  // namespace attn2d
