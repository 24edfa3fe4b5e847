#pragma once

#include <functional>
#include <vector>

#include "attn2d/sim/step/parts.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {

struct Setting {
  Zero zero = Zero::kOff;
  Recompute recompute = Recompute::kNone;
};

/// What the traffic outside the layers costs on an idle network. The default is free.
struct StepTraffic {
  double stage_transfer_s = 0;  ///< one micro-batch to the next stage
  // Collectives over the replicas of a weight.
  double gather_s_per_parameter = 0;
  double scatter_s_per_parameter = 0;
  double all_reduce_s_per_parameter = 0;
  double overlap_slowdown = 0;  ///< as in GpuSpec
};

/// The model's parts, dealt out to stages that alternate one forward and one backward pass (1F1B).
/// The layout and the costs must outlive it.
class Pipeline {
 public:
  /// Asks for the attention of each kind of layer once.
  Pipeline(const Layout& layout, const PartCosts& costs,
           const std::function<AttentionCost(const Workload&)>& cost_of);

  double largest_layer_parameters() const;
  StepTimes times(Setting setting, const StepTraffic& traffic) const;
  StepMemory memory(Setting setting) const;

 private:
  using Stage = std::vector<Part>;

  /// One micro-batch through one stage.
  StepTimes micro_batch_times(const Stage& stage, Setting setting,
                              const StepTraffic& traffic) const;
  /// What a stage does once in a step.
  StepTimes update_times(const Stage& stage, Setting setting, const StepTraffic& traffic) const;
  StepMemory stage_memory(int index, Setting setting) const;

  const Layout* layout_;
  const PartCosts* costs_;
  std::vector<Stage> stages_;
};

}  // namespace attn2d
