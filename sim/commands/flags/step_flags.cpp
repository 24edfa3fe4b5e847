#include "attn2d/sim/commands/flags/step_flags.hpp"

#include <fmt/core.h>

#include <set>

#include "attn2d/models/model.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

Offload parse_offload(const std::string& text) {
  const std::vector<std::string> known = {"none", "activations", "optimizer"};
  Offload offload;
  for (const std::string& word : split(text, ',')) {
    const std::optional<std::size_t> index = find_name(trim(word), known);
    if (!index) throw InputError(unknown_name_message("value", word, known));
    offload.activations |= *index == 1;
    offload.optimizer |= *index == 2;
  }
  return offload;
}

std::vector<recurrent::Way> parse_ways(const std::string& text) {
  std::set<recurrent::Way> ways;
  for (const std::string& word : split(text, ',')) ways.insert(recurrent::parse_way(trim(word)));
  return {ways.begin(), ways.end()};
}

void declare_switch(Flags& flags, const char* name, const char* help, std::optional<bool>& target) {
  flags.choice(name, help, target, {{"yes", true}, {"no", false}});
}

void declare_layout_flags(Flags& flags, StepOptions& step) {
  flags.count("--micro-batch", "Sequences that pass through a layer together (default 1)",
              step.micro_batch, 1, kMaxBatch);
  flags.count("--tp", "Tensor-parallel degree; the job has ranks x tp x pp x dp GPUs",
              step.tensor_parallel, 1, kMaxRanks);
  flags.count("--pp", "Pipeline stages", step.pipeline_parallel, 1, kMaxRanks);
  flags.count("--dp",
              "Data-parallel replicas; they share --batch, which defaults to one micro-batch each",
              step.data_parallel, 1, kMaxRanks);
  flags.choice("--zero", "ZeRO stage; auto, the default, takes the fastest that fits", step.zero,
               {{"auto", std::nullopt},
                {"0", Zero::kOff},
                {"1", Zero::kOptimizer},
                {"2", Zero::kGradients},
                {"3", Zero::kEverything}});
  flags.choice("--recompute", "What runs forward again in place of keeping its activations",
               step.recompute,
               {{"auto", std::nullopt},
                {"none", Recompute::kNone},
                {"selective", Recompute::kSelective},
                {"full", Recompute::kFull}});
}

void declare_model_flags(Flags& flags, StepOptions& step, std::optional<Framework>& framework,
                         std::optional<int>& layers) {
  flags.count("--layers", "Layers, in place of the model's own number", layers, 1, kMaxLayers);
  flags.value("--framework", "NAME|FILE",
              "What runs the step: megatron (the default in training), torchtitan, deepspeed or "
              "transformers; none is the ideal step",
              [&framework](const std::string& name) { framework = load_framework(name); });
  flags.choice("--gemm-dtype", "Of the layers' GEMMs; bf16, the default, leaves them in --dtype",
               step.fp8, {{"bf16", false}, {"fp8", true}});
  flags.choice("--grad-dtype", "Of gradients, as kept and sent (default: the framework's)",
               step.fp32_gradients, {{"bf16", false}, {"fp32", true}});
  flags.value("--recurrent", "summaries|heads[,...]",
              "How recurrent layers may be split (default: either, but by heads under a "
              "framework's own algorithms)",
              [&step](const std::string& text) { step.recurrent_ways = parse_ways(text); });
  flags.count("--virtual-stages", "Interleaved pipeline chunks on each GPU", step.virtual_stages, 1,
              kMaxLayers);
  flags.count("--ep", "Expert-parallel degree; it divides a stage's GPUs and adds none",
              step.expert_parallel, 1, kMaxRanks);
  flags.count("--expert-tp", "GPUs that cut each expert (default: --tp for wide experts, else 1)",
              step.expert_tensor_parallel, 1, kMaxRanks);
  flags.count("--recompute-layers", "Layers of each stage that are recomputed in full",
              step.recomputed_layers, 0, kMaxLayers);
  declare_switch(flags, "--recompute-mlp",
                 "Whether selective recomputation takes the whole MLP (default: if it must)",
                 step.recomputes_mlp);
  declare_switch(
      flags, "--keep-attention",
      "Whether a layer that is recomputed in full reuses attention's results (default no)",
      step.keeps_attention);
  declare_switch(flags, "--tp-overlap", "Tensor-parallel collectives beside GEMMs (default no)",
                 step.tensor_overlap);
  declare_switch(flags, "--dp-overlap",
                 "ZeRO 0's and 1's collectives beside the layers (default: the framework's)",
                 step.weight_overlap);
  declare_switch(flags, "--tiled-loss", "The logits a slice of tokens at a time (default no)",
                 step.tiled_loss);
  declare_switch(flags, "--tiled-mlp",
                 "The MLP likewise, which then runs forward twice (default no)", step.tiled_mlp);
  flags.value("--offload", "activations|optimizer[,...]", "What is kept in host memory, or none",
              [&step](const std::string& text) { step.offload = parse_offload(text); });
}

}  // namespace

void declare_step_flags(Flags& flags, StepOptions& step, std::optional<Framework>& framework,
                        std::optional<int>& layers, std::string& used) {
  const std::string title = "Training step or prefill, where there is a --model";
  flags.section(title);
  declare_layout_flags(flags, step);
  Flags of_model;
  declare_model_flags(of_model, step, framework, layers);
  for (const Flag& flag : of_model.all()) {
    flags.value(flag.name, flag.placeholder, flag.help, [flag, &used](const std::string& value) {
      flag.read(value);
      if (flag.name != "--framework" || value != "none") used = flag.name;
    });
  }
}

void refuse_idle_step_flags(const StepOptions& step, bool training) {
  if (step.recomputes_mlp == true && step.recompute != Recompute::kSelective) {
    throw InputError("--recompute-mlp yes needs --recompute selective");
  }
  if (training) return;
  const Offload offload = step.offload.value_or(Offload());
  const std::pair<const char*, bool> uses[] = {
      {"--recompute-layers", step.recomputed_layers > 0},
      {"--keep-attention", step.keeps_attention.value_or(false)},
      {"--offload", offload.activations || offload.optimizer}};
  for (const auto& [name, used] : uses) {
    if (used) throw InputError(fmt::format("{} is for training, not for --pass forward", name));
  }
}

}  // namespace attn2d
