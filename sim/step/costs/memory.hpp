#pragma once

#include <vector>

#include "attn2d/sim/step/costs/stages.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {

/// Of the fullest stage.
StepMemory step_memory(const std::vector<Stage>& stages, const Setting& setting,
                       const Layout& layout, const Topology& topology);

}  // namespace attn2d
