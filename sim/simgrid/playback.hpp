#pragma once

#include "attn2d/sim/engine/graph/player.hpp"

namespace attn2d {

/// Plays a graph with its flows on SimGrid's max-min network, which uses up the process. A bundle
/// with more than `max_rounds` rounds runs that many, each larger and later in proportion.
Playback play_on_simgrid(const TaskGraph& graph, int max_rounds);

}  // namespace attn2d
