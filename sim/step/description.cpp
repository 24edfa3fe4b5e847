#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "attn2d/sim/step/costs/parts.hpp"
#include "attn2d/sim/step/layout.hpp"
#include "attn2d/sim/step/step.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

std::string describe_micro_batches(const Layout& layout) {
  return fmt::format("A {} is {} micro-batch{} of {}.",
                     layout.attention.training ? "step" : "prefill", layout.micro_batches,
                     layout.micro_batches == 1 ? "" : "es",
                     counted(layout.attention.batch, "sequence"));
}

std::string describe_choice(const StepOptions& options, const Layout& layout) {
  if (options.searches_all) {
    return fmt::format(
        "What no flag sets is the fastest that fits. {}, offloading and a tight fit, within "
        "{:.0f}% of the limit, must each gain {:.0f}% to win.",
        options.packs ? "Dealing, tiling" : "Tiling", 100 * kTightShare,
        100 * (kTroublePenalty - 1));
  }
  const bool chooses_recompute =
      layout.attention.training && !options.recompute && !options.recomputed_layers;
  if (layout.serves() || (options.zero && !chooses_recompute)) return {};
  if (options.zero) return "Recomputation is used only where the step does not fit without it.";
  return fmt::format("For each algorithm, {} the fastest that fits in memory.",
                     chooses_recompute ? "ZeRO and recomputation are" : "the ZeRO stage is");
}

std::string describe_training(const StepOptions& options, DataType type) {
  const Framework& framework = options.framework;
  const bool overlaps =
      options.weight_overlap.value_or(options.searches_all || framework.overlaps_weights);
  return fmt::format(
      "{} Weights are {} and gradients {}, with {} bytes of Adam state for each; they travel {}.",
      framework.is_ideal() ? "The step is ideal: it has none of a real framework's overheads."
                           : fmt::format("The overheads are those of {}.", framework.name),
      name_of(type),
      name_of(options.fp32_gradients.value_or(framework.fp32_gradients) ? DataType::kFp32 : type),
      optimizer_bytes_per_parameter(type),
      overlaps ? "while the layers leave the links idle"
               : "with no overlap below ZeRO 2, unless --dp-overlap yes");
}

std::string describe_latent(const Workload& workload, const StepOptions& options) {
  if (!workload.expands_latent() || workload.ranks == 1) return {};
  if (!options.sends_latent.value_or(!workload.has_cache())) {
    return "Keys and values are expanded from their latent before they are sent.";
  }
  const std::string sentence = "The latent is sent, and expanded wherever it is used";
  if (options.sends_latent || !ships_algorithms(options.framework)) return sentence + '.';
  return fmt::format("{}; but {}'s own algorithms send keys and values expanded.", sentence,
                     options.framework.name);
}

std::string describe_mixers(const Model& model, const Workload& workload,
                            const StepOptions& options) {
  const auto scans = [](const MixerKind& kind) {
    return kind.shape.rule != recurrent::Rule::kNone;
  };
  if (workload.ranks == 1 || std::ranges::none_of(mixer_kinds(model), scans)) return {};
  const std::vector<recurrent::Way>& ways = options.recurrent_ways;
  if (ways.size() == 1)
    return fmt::format("Recurrent layers are split by {}.", name_of(ways.front()));
  const std::string sentence =
      "Recurrent layers are split by summaries or by heads, whichever is faster";
  if (!ways.empty() || !ships_algorithms(options.framework)) return sentence + '.';
  return fmt::format("{}; but by heads under {}'s own algorithms.", sentence,
                     options.framework.name);
}

/// How the layers differ from the attention that a report shows.
std::vector<std::string> describe_layers(const Model& model, const Workload& shown) {
  int other_heads = 0;
  int narrower = 0;
  for (const AttentionKind& kind : attention_kinds(model)) {
    if (kind.shape != shape_of(shown)) other_heads += kind.layers;
    if (kind.window != shown.mask.window()) narrower += kind.layers;
  }
  const std::pair<int, const char*> differences[] = {
      {model.layer_count() - count_attention_layers(model),
       "no softmax attention; the step runs it only in the others"},
      {other_heads, "other heads than the attention shown; the step simulates each kind"},
      {narrower, "a narrower window than the attention shown; the step simulates each kind"}};
  std::vector<std::string> sentences;
  for (const auto& [layers, what] : differences) {
    if (layers == 0) continue;
    sentences.push_back(
        fmt::format("{} of the {} layers have {}.", layers, model.layer_count(), what));
  }
  return sentences;
}

}  // namespace

std::vector<std::string> step_assumptions(const Model& model, const Workload& workload,
                                          const StepOptions& options) {
  const Layout layout = make_layout(model, workload, options);
  std::vector<std::string> sentences{
      describe_micro_batches(layout), describe_choice(options, layout),
      describe_latent(workload, options), describe_mixers(model, workload, options)};
  std::erase(sentences, "");
  if (workload.training) {
    sentences.push_back(describe_training(options, workload.type));
  } else if (model.causal) {
    sentences.emplace_back("Memory includes the whole batch's KV cache.");
  }
  if (options.tensor_parallel > 1) {
    sentences.push_back(fmt::format(
        "Tensor parallelism is sequence-parallel, and its collectives are {}overlapped.",
        options.tensor_overlap.value_or(options.searches_all) ? "" : "not "));
  }
  if (layout.stages > 1 && (options.virtual_stages || !options.searches_all)) {
    const int chunks = options.virtual_stages.value_or(1);
    sentences.push_back(fmt::format(
        "The pipeline is {}interleaved: a stage idles about {}% of the time, less with a larger "
        "--batch.",
        chunks > 1 ? "" : "not ",
        100 * (layout.stages - 1) /
            (std::int64_t{layout.micro_batches} * chunks + layout.stages - 1)));
  }
  const std::vector<std::string> layers = describe_layers(model, workload);
  sentences.insert(sentences.end(), layers.begin(), layers.end());
  sentences.insert(sentences.end(), model.approximations.begin(), model.approximations.end());
  return sentences;
}

std::string setting_flags(const Setting& setting, const StepOptions& options, bool training) {
  std::string flags = fmt::format("--zero {}", static_cast<int>(setting.zero));
  const auto add = [&](bool wanted, std::string_view flag, const auto& value) {
    if (wanted) flags += fmt::format(" {} {}", flag, value);
  };
  const Offload offload = setting.offload;
  add(training && (setting.recomputed_layers == 0 || setting.recompute != Recompute::kNone),
      "--recompute", name_of(setting.recompute));
  add(setting.recomputes_mlp, "--recompute-mlp", "yes");
  add(setting.recomputed_layers > 0, "--recompute-layers", setting.recomputed_layers);
  add(setting.keeps_attention, "--keep-attention", "yes");
  add(setting.virtual_stages > 1, "--virtual-stages", setting.virtual_stages);
  add(setting.expert_parallel > 1, "--ep", setting.expert_parallel);
  add(setting.expert_parallel > 1, "--expert-tp", setting.expert_tensor_parallel);
  add(setting.tensor_overlap, "--tp-overlap", "yes");
  add(training && setting.weight_overlap != options.framework.overlaps_weights, "--dp-overlap",
      setting.weight_overlap ? "yes" : "no");
  add(setting.tiled_loss, "--tiled-loss", "yes");
  add(setting.tiled_mlp, "--tiled-mlp", "yes");
  add(offload.activations, "--offload",
      offload.optimizer ? "activations,optimizer" : "activations");
  add(offload.optimizer && !offload.activations, "--offload", "optimizer");
  return flags;
}

}  // namespace attn2d
