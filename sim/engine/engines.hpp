#pragma once

#include "attn2d/sim/engine/graph/player.hpp"
#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// Times a graph in one engine's way. Ranks that were merged appear once in the result.
Playback play_with(Engine engine, const TaskGraph& graph);

}  // namespace attn2d
