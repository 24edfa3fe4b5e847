#pragma once

#include <vector>

#include "attn2d/schedule/program.hpp"
#include "attn2d/sim/cost/network.hpp"

namespace attn2d {

/// A job of up to so many GPUs is never sampled.
inline constexpr int kMostGpusReadWhole = 32;

/// The GPUs whose programs the analytic engine reads. Behind one switch a node's links carry only
/// its own traffic, so a few nodes, with every straggler's, stand for a large job. The same holds
/// for the leaves of a fat tree and the groups of a dragonfly. Elsewhere, all are read.
/// Rank r runs on GPU r * rank_stride. A `rough` sample is one node, leaf or group.
std::vector<int> representative_gpus(const Network& network, const Schedule& schedule,
                                     int rank_stride, bool rough = false);

}  // namespace attn2d
