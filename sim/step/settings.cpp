#include "attn2d/sim/step/settings.hpp"

#include <fmt/core.h>

#include <numeric>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Tensor parallelism cuts an expert by default only if a cut is still this wide.
constexpr int kNarrowestExpertCut = 4096;
/// Past this, more chunks save little and cost many more transfers.
constexpr int kMostVirtualStages = 8;

void check_experts(int members, int cuts, const Experts& experts, const Layout& layout) {
  if (experts.count == 0) throw InputError("--ep spreads experts, and this model has none");
  if (experts.count % members != 0) {
    throw InputError(fmt::format("--ep {} does not divide the {} experts", members, experts.count));
  }
  if (layout.stage_gpus % (std::int64_t{members} * cuts) != 0) {
    throw InputError(
        fmt::format("--ep {}{} does not divide a stage's {} GPUs (--ranks x --tp x --dp)", members,
                    cuts > 1 ? fmt::format(" x --expert-tp {}", cuts) : "", layout.stage_gpus));
  }
  if (layout.sharing != Sharing::kTokens) {
    throw Infeasible("it cuts every expert itself; use --tp with --ep");
  }
}

}  // namespace

std::vector<Setting> part_settings(const Layout& layout, const StepOptions& options,
                                   const GpuSpec& gpu) {
  if (options.fp8 && gpu.fp8_speedup == 0) {
    throw InputError(
        fmt::format("--gemm-dtype fp8: the {} has no FP8 (gpu.fp8_speedup is 0)", gpu.name));
  }
  if (options.fp8 && layout.attention.type == DataType::kFp32) {
    throw InputError("--gemm-dtype fp8 needs a --dtype of 16 bits");
  }
  const Framework& framework = options.framework;
  const bool searches = options.searches_all;
  Setting setting{
      .fp8 = options.fp8,
      .fp32_gradients = options.fp32_gradients.value_or(framework.fp32_gradients),
      .tensor_overlap = options.tensor_overlap.value_or(searches && layout.tensor_parallel > 1 &&
                                                        framework.launcher != Launcher::kDeepspeed),
      .weight_overlap = options.weight_overlap.value_or(searches || framework.overlaps_weights)};

  const Experts experts = common_experts(layout.model);
  std::vector<int> sizes = {options.expert_parallel.value_or(1)};
  if (!options.expert_parallel && searches && experts.count > 0 &&
      layout.sharing == Sharing::kTokens) {
    sizes = divisors_of(
        std::gcd(experts.count, layout.stage_gpus / options.expert_tensor_parallel.value_or(1)));
  } else if (sizes.front() == 1 && options.expert_tensor_parallel) {
    throw InputError("--expert-tp needs --ep above 1; without it, --tp cuts the experts");
  }
  std::vector<Setting> settings;
  for (const int members : sizes) {
    const int tensor = layout.tensor_parallel;
    const bool cuts = experts.width >= std::int64_t{kNarrowestExpertCut} * tensor &&
                      layout.stage_gpus % (std::int64_t{members} * tensor) == 0;
    setting.expert_parallel = members;
    if (members > 1) {
      setting.expert_tensor_parallel = options.expert_tensor_parallel.value_or(cuts ? tensor : 1);
      check_experts(members, setting.expert_tensor_parallel, experts, layout);
    }
    settings.push_back(setting);
  }
  return settings;
}

std::vector<Setting> memory_savers(const Setting& setting, const Layout& layout,
                                   const StepOptions& options) {
  std::vector<Setting> settings = {setting};
  settings.back().tiled_loss = options.tiled_loss.value_or(false);
  settings.back().tiled_mlp = options.tiled_mlp.value_or(false);
  settings.back().offload = options.offload.value_or(Offload());
  if (!options.searches_all) return settings;
  const auto also_try = [&](bool is_open, bool is_offered, auto turn_on) {
    if (!is_open || !(is_offered || options.exceeds_framework)) return;
    for (Setting other : std::vector(settings)) {
      turn_on(other);
      settings.push_back(other);
    }
  };
  const Framework& framework = options.framework;
  also_try(!options.tiled_mlp, framework.tiles_mlp, [](Setting& other) { other.tiled_mlp = true; });
  if (!layout.attention.training) return settings;
  also_try(!options.tiled_loss, framework.tiles_loss,
           [](Setting& other) { other.tiled_loss = true; });
  also_try(!options.offload, true, [](Setting& other) { other.offload.optimizer = true; });
  // Megatron-LM's offloading rules out stages and recomputation.
  also_try(!options.offload, framework.launcher != Launcher::kMegatron,
           [](Setting& other) { other.offload.activations = true; });
  return settings;
}

std::vector<int> virtual_stage_counts(const Layout& layout, const StepOptions& options) {
  const int layers = layout.model.layer_count();
  if (const int count = options.virtual_stages.value_or(1); count > 1) {
    if (layout.stages == 1) throw InputError("--virtual-stages interleaves a pipeline; give --pp");
    if (layers_of_chunks(layers, layout.stages * count).empty()) {
      throw InputError(
          fmt::format("--pp {} x --virtual-stages {} is more chunks than the {} layers",
                      layout.stages, count, layers));
    }
    return {count};
  }
  std::vector<int> counts = {1};
  const bool interleaves = options.searches_all && !options.virtual_stages && layout.stages > 1 &&
                           layout.micro_batches % layout.stages == 0 &&
                           options.framework.launcher != Launcher::kDeepspeed;
  for (int count = 2; interleaves && count <= kMostVirtualStages; ++count) {
    const int chunks = layout.stages * count;
    if (layers % chunks == 0 || (layers + 2) % chunks == 0) counts.push_back(count);
  }
  return counts;
}

std::vector<Zero> zero_stages(const Layout& layout, const StepOptions& options) {
  if (options.zero) return {*options.zero};
  if (layout.serves()) return {Zero::kOff};  // or each further token would gather all the weights
  const Framework& framework = options.framework;
  std::vector<Zero> stages;
  for (const Zero zero : {Zero::kOff, Zero::kOptimizer, Zero::kGradients, Zero::kEverything}) {
    if (layout.attention.training && static_cast<int>(zero) < framework.lowest_zero) continue;
    if (zero == Zero::kGradients && !options.searches_all) continue;
    if (zero >= Zero::kGradients && layout.stages > 1 && !framework.shards_gradients_in_pipeline) {
      continue;
    }
    stages.push_back(zero);
  }
  if (stages.empty()) throw InputError("this framework has no ZeRO stage for --pp; give --zero");
  return stages;
}

std::vector<bool> attention_keeping(const Layout& layout, const StepOptions& options) {
  if (options.keeps_attention) return {*options.keeps_attention};
  if (options.searches_all && layout.attention.training && layout.can_keep_attention) {
    return {false, true};
  }
  return {false};
}

std::vector<Setting> recomputations(const Setting& setting, const Layout& layout,
                                    const StepOptions& options) {
  if (!layout.attention.training) return {setting};
  std::vector<Setting> settings;
  const auto add = [&](Recompute recompute, bool mlp, int layers) {
    settings.push_back(setting);
    settings.back().recompute = recompute;
    settings.back().recomputes_mlp = mlp;
    settings.back().recomputed_layers = layers;
    settings.back().keeps_attention &= recompute == Recompute::kFull || layers > 0;
  };
  const auto add_selective = [&](int layers) {
    add(Recompute::kSelective, options.recomputes_mlp.value_or(false), layers);
    if (!options.recomputes_mlp && options.framework.selective_product_share == 0) {
      add(Recompute::kSelective, true, layers);
    }
  };
  if (options.recompute == Recompute::kSelective) {
    add_selective(options.recomputed_layers.value_or(0));
  } else if (options.recomputed_layers > 0 || (options.recomputed_layers && !options.recompute)) {
    add(Recompute::kNone, false, *options.recomputed_layers);
  } else if (options.recompute) {
    add(*options.recompute, false, 0);
  } else {
    add(Recompute::kNone, false, 0);
    const Launcher launcher = options.framework.launcher;
    if (options.searches_all && launcher != Launcher::kDeepspeed) add_selective(0);
    if (options.searches_all && launcher == Launcher::kMegatron) {
      // As many in each chunk.
      const int most = layout.model.layer_count() / layout.stages;
      for (int layers = setting.virtual_stages; layers < most; layers += setting.virtual_stages) {
        add(Recompute::kNone, false, layers);
      }
    }
    add(Recompute::kFull, false, 0);
  }
  return settings;
}

}  // namespace attn2d
