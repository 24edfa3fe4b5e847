#include "attn2d/sim/step/frameworks/framework_limits.hpp"

#include <array>
#include <initializer_list>
#include <utility>

// From the sources of megatron-core 0.21, torchtitan 0.5, DeepSpeed 0.20 and transformers 5.27.
namespace attn2d {
namespace {

const char* first_objection(std::initializer_list<std::pair<bool, const char*>> objections) {
  for (const auto& [holds, clause] : objections) {
    if (holds) return clause;
  }
  return nullptr;
}

const char* megatron_objection(const Setting& setting, const Layout& layout) {
  const bool by_layers = setting.recomputed_layers > 0 && setting.recompute != Recompute::kFull;
  const bool recomputes = by_layers || setting.recompute != Recompute::kNone;
  const bool needs_layout =
      setting.virtual_stages > 1 || layout.model.layer_count() % layout.stages != 0;
  return first_objection(
      {{by_layers && setting.recompute == Recompute::kSelective,
        "cannot recompute some layers in full and the others selectively"},
       {by_layers && setting.recomputed_layers % setting.virtual_stages != 0,
        "needs --recompute-layers to be a multiple of --virtual-stages"},
       {setting.offload.activations && (recomputes || layout.stages > 1),
        "cannot offload activations with a pipeline or with recomputation"},
       {setting.offload.optimizer && setting.zero == Zero::kOff,
        "offloads the optimizer only with --zero 1 or more"},
       {layout.has_dynamic_groups && setting.zero >= Zero::kGradients,
        "has no dynamic context parallelism under ZeRO 2 or 3"},
       {needs_layout && has_linear_mixers(layout.model),
        "takes no uneven or interleaved stages for a hybrid model from a flag"}});
}

const char* torchtitan_objection(const Setting& setting, const Layout& layout) {
  const bool in_full = setting.recompute == Recompute::kFull;
  return first_objection(
      {{layout.attention.type != DataType::kBf16, "runs its attention in bf16 only"},
       {!setting.fp32_gradients, "keeps its gradients in fp32"},
       {setting.fp8, "has FP8 only as MXFP8, which is not modelled"},
       {!in_full && (setting.recompute != Recompute::kNone || setting.recomputed_layers > 0),
        "recomputes parts of a model by regions, which are not modelled"},
       {setting.offload.optimizer, "offloads the optimizer only with the weights"},
       {setting.offload.activations && !in_full, "is given offloading only with --recompute full"},
       {setting.expert_tensor_parallel > 1, "does not cut experts"},
       {setting.expert_parallel < layout.tensor_parallel && common_experts(layout.model).count > 0,
        "needs --ep to be at least --tp"},
       {layout.stages > 1 && layout.model.tied_embeddings, "has no pipeline for tied embeddings"},
       {layout.micro_batches < layout.stages, "needs a micro-batch for each stage"}});
}

const char* deepspeed_objection(const Setting& setting, const Layout& layout) {
  const bool in_full = setting.recompute == Recompute::kFull;
  const bool mixes_types = setting.fp32_gradients && layout.attention.type != DataType::kFp32;
  return first_objection(
      {{setting.zero == Zero::kEverything && setting.expert_parallel > 1,
        "has no expert parallelism under ZeRO 3"},
       {setting.expert_tensor_parallel > 1, "does not cut experts"},
       {setting.zero == Zero::kOff && mixes_types, "has no fp32 gradients under ZeRO 0"},
       {setting.zero == Zero::kOff && setting.offload.optimizer,
        "offloads the optimizer only with --zero 1 or more"},
       {setting.fp8, "does not train in FP8"},
       {!in_full && (setting.recompute != Recompute::kNone || setting.recomputed_layers > 0),
        "recomputes every layer in full, or none"},
       {setting.offload.activations && !in_full,
        "offloads activations only with --recompute full"}});
}

const char* transformers_objection(const Setting& setting, const Layout& layout) {
  const bool in_full = setting.recompute == Recompute::kFull;
  return first_objection(
      {{layout.tensor_parallel > 1 || layout.stages > 1 || setting.expert_parallel > 1,
        "takes no --tp, --pp or --ep beside attn2d"},
       {!setting.fp32_gradients, "keeps its gradients in fp32"},
       {setting.fp8, "does not train in FP8"},
       {setting.offload.optimizer, "offloads the optimizer only with the weights"},
       {!in_full && (setting.recompute != Recompute::kNone || setting.recomputed_layers > 0),
        "recomputes every layer in full, or none"},
       {setting.offload.activations && !in_full,
        "offloads activations only with --recompute full"}});
}

}  // namespace

const char* framework_objection(const Setting& setting, const Layout& layout) {
  const Framework& framework = layout.framework;
  if (framework.is_ideal() || !layout.attention.training) return nullptr;
  const char* objection = first_objection(
      {{static_cast<int>(setting.zero) < framework.lowest_zero, "has no ZeRO stage this low"},
       {setting.zero >= Zero::kGradients && layout.stages > 1 &&
            !framework.shards_gradients_in_pipeline,
        "has no pipeline under ZeRO 2 or 3"},
       {setting.tiled_loss && !framework.tiles_loss, "has no tiled loss"},
       {setting.tiled_mlp && !framework.tiles_mlp, "has no tiled MLP"},
       {setting.virtual_stages > 1 && layout.micro_batches % layout.stages != 0,
        "interleaves stages only if the micro-batches are a multiple of --pp"}});
  if (objection != nullptr) return objection;
  constexpr std::array kByLauncher{megatron_objection, torchtitan_objection, deepspeed_objection,
                                   transformers_objection};
  return kByLauncher.at(static_cast<std::size_t>(framework.launcher))(setting, layout);
}

}  // namespace attn2d
