#pragma once

#include <optional>

#include "attn2d/sim/engine/graph/player.hpp"
#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// Times a graph in one engine's way. Ranks that were merged appear once in the result. Nothing
/// where the simgrid engine finds a huge graph too lopsided; the analytic engine then has to stand
/// in.
std::optional<Playback> play_with(Engine engine, const TaskGraph& graph);

}  // namespace attn2d
