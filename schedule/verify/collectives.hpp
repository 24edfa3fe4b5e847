#pragma once

#include <vector>

#include "attn2d/schedule/verify/rank_memory.hpp"

namespace attn2d::verification {

/// One member's view of a collective.
struct Participant {
  const Collective* collective;
  RankMemory* memory;
};

/// Checks that the members, given in order, agree, and then moves the pieces. Throws Violation.
void run_collective(const std::vector<Participant>& members, const Atoms& atoms,
                    const Workload& workload);

}  // namespace attn2d::verification
