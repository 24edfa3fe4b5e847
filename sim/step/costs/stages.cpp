#include "attn2d/sim/step/costs/stages.hpp"

#include <algorithm>

namespace attn2d {
namespace {

bool keeps_gathered(const Layout& layout) {
  return layout.framework.keeps_stage_gathered && layout.stages > 1;
}

void keep_attention(TreatedRun& run) {
  run.again.attention_s = 0;
  run.again.issue_s -= run.part->attention.issue_s;
  run.again.busy_link_s -= run.part->attention.busy_link_s;
  run.attention_bytes = run.part->attention_bytes;
  run.kept_bytes += run.attention_bytes;
}

}  // namespace

PricedModel::PricedModel(const Layout& layout, const PartCosts& costs,
                         const std::function<Part(const Layer&)>& price)
    : embedding_(costs.embedding()), logits_(costs.logits()) {
  if (layout.model.tied_embeddings && layout.stages == 1) logits_.parameters = 0;
  std::vector<const Layer*> kinds;
  for (const Layer& layer : layout.model.layers) {
    const auto known =
        std::ranges::find_if(kinds, [&](const Layer* kind) { return *kind == layer; });
    kind_of_layer_.push_back(static_cast<int>(known - kinds.begin()));
    if (known != kinds.end()) continue;
    kinds.push_back(&layer);
    layers_.push_back(price(layer));
  }
}

std::vector<Stage> PricedModel::stages(int count, int virtual_stages) const {
  std::vector<Stage> stages(count);
  stages.front().push_back({&embedding_});
  auto kind = kind_of_layer_.begin();
  int chunk = 0;
  for (const int layers :
       layers_of_chunks(static_cast<int>(kind_of_layer_.size()), count * virtual_stages)) {
    Stage& stage = stages[chunk % count];
    for (int layer = 0; layer < layers; ++layer) {
      const Part* part = &layers_[*kind++];
      auto run = std::ranges::find(stage, part, &Run::part);
      if (run == stage.end()) run = stage.insert(run, {part, 0});
      ++run->count;
      const int place = layer * virtual_stages + chunk / count;
      run->recompute_order.insert(std::ranges::upper_bound(run->recompute_order, place), place);
    }
    ++chunk;
  }
  stages.back().push_back({&logits_});
  return stages;
}

double PricedModel::layer_parameters(double Part::*kind) const {
  return std::ranges::max(layers_, {}, kind).*kind;
}

std::vector<TreatedRun> treated(const Stage& stage, const Setting& setting, const Layout& layout) {
  std::vector<TreatedRun> runs;
  runs.reserve(stage.size() + 1);
  const bool all = setting.recompute == Recompute::kFull;
  for (const auto& [part, count, order] : stage) {
    const auto end = all ? order.end() : std::ranges::lower_bound(order, setting.recomputed_layers);
    const auto full = static_cast<int>(end - order.begin());
    if (full > 0) {
      runs.push_back({part, full, part->forward, layout.residual_bytes()});
      if (setting.keeps_attention) keep_attention(runs.back());
    }
    if (full == count) continue;
    Recomputation redone;
    if (part->is_layer && setting.recompute == Recompute::kSelective) {
      redone = setting.recomputes_mlp ? part->selective_with_mlp : part->selective;
    }
    runs.push_back(
        {part, count - full, {.gemm_s = redone.seconds}, part->saved_bytes - redone.freed_bytes});
  }
  return runs;
}

StageParameters parameters_of(const Stage& stage, const Setting& setting, const Layout& layout) {
  StageParameters parameters;
  for (const auto& [part, count, order] : stage) {
    parameters.used += count * part->all_parameters();
    parameters.shard += count * (part->parameters / layout.weight_replicas +
                                 part->expert_parameters / layout.expert_replicas(setting));
  }
  if (setting.zero == Zero::kOff) parameters.shard = parameters.used;
  return parameters;
}

bool gathers_often(const Setting& setting, const Layout& layout) {
  return setting.zero == Zero::kEverything && !keeps_gathered(layout);
}

bool reduces_often(const Setting& setting, const Layout& layout) {
  return setting.zero >= Zero::kGradients && !keeps_gathered(layout);
}

}  // namespace attn2d
