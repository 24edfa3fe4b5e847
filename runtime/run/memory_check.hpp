#pragma once

#include "attn2d/runtime/run/run.hpp"
#include "attn2d/schedule/lower/rank_plan.hpp"

// Each throws Infeasible if the memory that is free is too small.
namespace attn2d {

/// Makes nothing large, so it refuses an absurd size at once. One rank of a node calls it.
void require_room_to_lower(const Worker& worker, const Schedule& schedule, int rank,
                           lowered::Target target);

/// Called by all ranks together. `other_host_bytes` is what this rank needs besides its executor.
void require_room_to_run(Worker& worker, const Schedule& schedule, const lowered::RankPlan& plan,
                         std::int64_t arena_bytes, std::int64_t other_host_bytes);

}  // namespace attn2d
