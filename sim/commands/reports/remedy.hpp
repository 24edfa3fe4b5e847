#pragma once

#include <string>

#include "attn2d/sim/scenario/evaluation.hpp"

namespace attn2d {

/// Where something other than attention takes most of the step: what, and a command that would
/// mend it. Otherwise empty.
std::string remedy_text(const Scenario& scenario, const StepPrediction& step);

}  // namespace attn2d
