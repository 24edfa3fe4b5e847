#pragma once

#include "attn2d/runtime/run/run.hpp"

namespace attn2d {

/// Called by all ranks together. The median time, on the slowest rank, of one product of square
/// matrices among `repeats` back to back. Throws Infeasible if they do not fit in memory.
double time_gemm(Worker& worker, DataType type, int side, int repeats, int iterations);

}  // namespace attn2d
