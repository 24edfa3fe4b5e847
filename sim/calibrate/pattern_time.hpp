#pragma once

#include "attn2d/sim/cost/network.hpp"
#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

inline constexpr int kMaxAllToAllGpus = 4096;

/// One row of nccl-tests, run by all of the network's GPUs and by nothing else, in closed form: the
/// busiest link or the slowest connection, with its latency. Throws InputError past the limit.
double pattern_seconds(const Network& network, Pattern pattern, double bytes,
                       bool beside_kernels = false);

}  // namespace attn2d
