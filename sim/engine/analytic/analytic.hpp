#pragma once

#include "attn2d/sim/engine/graph/player.hpp"

namespace attn2d {

/// The longest path through a graph whose meetings take what StaticLoads says. Where streams
/// share links, a first pass finds out which of their transfers overlap.
Playback longest_path(const TaskGraph& graph);

}  // namespace attn2d
