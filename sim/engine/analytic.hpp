#pragma once

#include <vector>

#include "attn2d/schedule/workload.hpp"
#include "attn2d/sim/cost/network.hpp"
#include "attn2d/sim/engine/player.hpp"

namespace attn2d {

/// The longest path through a graph whose meetings take what StaticLoads says. Where streams
/// share links, a first pass finds out which of their transfers overlap.
Playback longest_path(const TaskGraph& graph);

/// The GPUs whose programs the analytic engine reads. Behind one switch a node's links carry only
/// its own traffic, so a few nodes, with every straggler's, stand for a large job. Elsewhere, all.
std::vector<int> representative_gpus(const Network& network, const Workload& workload);

}  // namespace attn2d
