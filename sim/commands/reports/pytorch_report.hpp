#pragma once

#include <string>

#include "attn2d/cli/report.hpp"
#include "attn2d/sim/plan/planner.hpp"

namespace attn2d {

/// A plan's lines for attn2d.torch, attn2d.transformers and attn2d.megatron.
Json pytorch_record(const Plan& plan);
std::string pytorch_text(const Plan& plan);

}  // namespace attn2d
