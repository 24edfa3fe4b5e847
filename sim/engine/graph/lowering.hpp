#pragma once

#include <span>

#include "attn2d/schedule/program.hpp"
#include "attn2d/sim/cost/network.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// One pass of a schedule, placed on a network.
struct PlacedPass {
  const Schedule& schedule;
  const Network& network;
  PlanPricer& pricer;  ///< of the network's topology and the schedule's workload
  Pass pass = Pass::kForward;
  int rank_stride = 1;  ///< see SimulationOptions
  bool with_notes = false;
};

/// The tasks of these GPUs, in ascending order, for these steps as if nothing lay between them.
/// GPUs that are left out are taken to be always ready, and the links of nodes that are left out to
/// be unlimited. Throws RunError for an unmatched message.
TaskGraph lower(const PlacedPass& source, std::span<const int> gpus,
                std::span<const LoopStep> steps);

}  // namespace attn2d
