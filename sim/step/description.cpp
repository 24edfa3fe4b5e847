#include <fmt/core.h>

#include <utility>

#include "attn2d/sim/step/layout.hpp"
#include "attn2d/sim/step/parts.hpp"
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

std::string describe_choice(const StepOptions& options, bool training) {
  const bool chooses_recompute = training && !options.recompute;
  if (options.zero && !chooses_recompute) return {};
  if (options.zero) return "Recomputation is used only where the step does not fit without it.";
  return fmt::format("For each algorithm, {} the fastest that fits in memory.",
                     chooses_recompute ? "ZeRO and recomputation are" : "the ZeRO stage is");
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
  std::vector<std::string> sentences{describe_micro_batches(layout),
                                     describe_choice(options, workload.training)};
  std::erase(sentences, "");
  if (workload.training) {
    sentences.push_back(
        fmt::format("Weights and gradients are {}, with {} bytes of Adam state for each; they "
                    "travel while attention leaves the links idle.",
                    name_of(workload.type), optimizer_bytes_per_parameter(workload.type)));
  } else if (model.causal) {
    sentences.emplace_back("Memory includes the whole batch's KV cache.");
  }
  if (options.tensor_parallel > 1) {
    sentences.emplace_back(
        "Tensor parallelism is sequence-parallel, and its collectives are not overlapped.");
  }
  if (layout.stages > 1) {
    sentences.push_back(
        fmt::format("The pipeline is not interleaved: a stage idles about {}% of the time, less "
                    "with a larger --batch.",
                    100 * (layout.stages - 1) / (layout.micro_batches + layout.stages - 1)));
  }
  const std::vector<std::string> layers = describe_layers(model, workload);
  sentences.insert(sentences.end(), layers.begin(), layers.end());
  sentences.insert(sentences.end(), model.approximations.begin(), model.approximations.end());
  return sentences;
}

std::string describe_settings(const StepPrediction& step) {
  return fmt::format("ZeRO {}, {} recomputation", static_cast<int>(step.zero),
                     step.recompute == Recompute::kFull ? "full" : "no");
}

}  // namespace attn2d
