#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/lower/rank_plan.hpp"

namespace attn2d::lowered {

/// One block of memory for a whole plan. Allocations that live at the same time lie apart.
struct Arena {
  std::vector<std::int64_t> offsets;  ///< in bytes, by allocation
  std::int64_t bytes = 0;
};

/// Looks for a placement within plan.peak_bytes(). There may be none, and finding the best is
/// NP-hard, so it gives the smallest of a bounded number of tries.
Arena place_in_arena(const RankPlan& plan);

}  // namespace attn2d::lowered
