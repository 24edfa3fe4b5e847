#pragma once

#include "attn2d/cli/report.hpp"
#include "attn2d/sim/plan/planner.hpp"

namespace attn2d {

/// The ranking, the case for the winner and Megatron-LM's best. `layouts_vary` adds each row's
/// parallel degrees to the table.
Report plan_report(const Plan& plan, bool layouts_vary);

}  // namespace attn2d
