#pragma once

#include "attn2d/sim/step/layout.hpp"
#include "attn2d/sim/step/simulation_cache.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// What collectives over the replicas of a weight take, for each parameter.
struct WeightRates {
  double gather_s = 0;
  double reduce_s = 0;  ///< a reduce-scatter, or without ZeRO an all-reduce
};

/// What a step's traffic outside attention takes on an idle network.
class StepTraffic {
 public:
  /// Without `simulations`, links are free. Both must outlive it.
  StepTraffic(const Layout& layout, SimulationCache* simulations)
      : layout_(&layout), simulations_(simulations) {}

  /// Whether groups of so many neighbours use the links that limit the weights' collectives.
  bool meets_weights(int group_gpus) const;
  /// What tensor parallelism adds to one block (attention or MLP) in one pass.
  double tensor_block_s() const;
  /// What expert parallelism adds to one layer in one pass, where a token goes to `active` experts
  /// and one GPU's tokens come to `bytes` with all their copies.
  double expert_block_s(const Setting& setting, double bytes, int active) const;
  /// One micro-batch to the next stage.
  double stage_transfer_s() const;
  /// In buckets of so many parameters.
  WeightRates weight_rates(const Setting& setting, double bucket, int replicas) const;

 private:
  /// Run at once by all such groups of a stage.
  double seconds(Pattern pattern, double bytes, int group_size, int stride) const;

  const Layout* layout_;
  SimulationCache* simulations_;
};

}  // namespace attn2d
