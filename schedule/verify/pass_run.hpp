#pragma once

#include <vector>

#include "attn2d/schedule/verify/rank_memory.hpp"

namespace attn2d::verification {

/// Runs one pass on all ranks, each strictly in program order, with unbuffered transfers. Throws
/// VerificationError, naming the rank and the step, where a rule breaks or nothing can move.
void run_pass(Pass pass, const std::vector<Program>& programs, std::vector<RankMemory>& memories,
              const Atoms& atoms, const Workload& workload);

}  // namespace attn2d::verification
