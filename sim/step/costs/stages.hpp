#pragma once

#include <functional>
#include <vector>

#include "attn2d/sim/step/costs/parts.hpp"

namespace attn2d {

/// Equal parts of one stage.
struct Run {
  const Part* part = nullptr;
  int count = 1;
  /// Of each of its layers, ascending: its place in the order in which layers are recomputed. That
  /// is Megatron-LM's: the first of each chunk, then the second of each.
  std::vector<int> recompute_order;

  bool operator==(const Run&) const = default;
};
using Stage = std::vector<Run>;

/// Each distinct part of a model, priced once.
class PricedModel {
 public:
  /// `price` is asked once for each distinct layer.
  PricedModel(const Layout& layout, const PartCosts& costs,
              const std::function<Part(const Layer&)>& price);
  PricedModel(const PricedModel&) = delete;
  PricedModel& operator=(const PricedModel&) = delete;

  /// Each with all its chunks. They point into this model.
  std::vector<Stage> stages(int count, int virtual_stages) const;
  /// The most that any one layer has.
  double layer_parameters(double Part::*kind) const;

 private:
  Part embedding_, logits_;
  std::vector<Part> layers_;
  std::vector<int> kind_of_layer_;
};

/// What a setting does to some of a stage's parts.
struct TreatedRun {
  const Part* part = nullptr;
  int count = 1;
  PassCost again;              ///< what each runs forward once more
  double kept_bytes = 0;       ///< of each, between the passes
  double attention_bytes = 0;  ///< those of them that attn2d.torch keeps, which nothing offloads
};
std::vector<TreatedRun> treated(const Stage& stage, const Setting& setting, const Layout& layout);

/// A stage's parameters on one GPU: all that it uses, and its share of them under ZeRO.
struct StageParameters {
  double used = 0;
  double shard = 0;
};
StageParameters parameters_of(const Stage& stage, const Setting& setting, const Layout& layout);

/// Whether weights are gathered, and gradients reduced, for each micro-batch or once a step.
bool gathers_often(const Setting& setting, const Layout& layout);
bool reduces_often(const Setting& setting, const Layout& layout);

}  // namespace attn2d
