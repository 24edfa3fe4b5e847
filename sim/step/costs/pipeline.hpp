#pragma once

#include <vector>

#include "attn2d/sim/step/costs/stages.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {

/// All that the time of a pipeline depends on.
struct Pipeline {
  const Layout& layout;
  const Topology& topology;
  const PartCosts& costs;
  const PricedModel& model;
  const StepTraffic& traffic;
  const std::vector<Stage>& stages;
};

/// Stages alternate one forward and one backward pass (1F1B), of a chunk at a time.
StepTimes step_times(const Pipeline& pipeline, const Setting& setting);

}  // namespace attn2d
