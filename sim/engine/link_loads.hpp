#pragma once

#include <span>
#include <vector>

#include "attn2d/sim/engine/task_graph.hpp"

namespace attn2d {

/// How long each meeting takes, from the loads on its links and nothing else. It shares them with
/// the meetings of the same turn, and in proportion with the other streams of its step.
std::vector<double> static_meeting_seconds(const TaskGraph& graph);

/// The bytes over each link, where step s counts step_weights[s] times.
std::vector<double> link_bytes(const TaskGraph& graph, std::span<const double> step_weights);

}  // namespace attn2d
