#pragma once

#include <string_view>

#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// As --op spells it: "send-recv", "all-gather" and so on.
const char* name_of(Pattern pattern);
/// Throws InputError, with the nearest match, for an unknown name.
Pattern parse_pattern(std::string_view name);

/// What nccl-tests multiplies size / time by, to give its bus bandwidth.
constexpr double bus_factor(Pattern pattern, int gpus) {
  if (pattern == Pattern::kRingShift) return 1;
  return (pattern == Pattern::kAllReduce ? 2.0 : 1.0) * (gpus - 1) / gpus;
}

}  // namespace attn2d
