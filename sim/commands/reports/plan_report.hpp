#pragma once

#include "attn2d/cli/report.hpp"
#include "attn2d/sim/plan/planner.hpp"

namespace attn2d {

/// The ranking, the case for the winner and the framework's best.
Report plan_report(const Plan& plan);

}  // namespace attn2d
