#include "attn2d/sim/scenario/scenario.hpp"

namespace attn2d {

Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step) {
  const int node_gpus = scenario.topology.node.gpus;
  scenario.step = step;
  scenario.workload.ranks = ranks;
  scenario.topology.nodes = (total_gpus(scenario.workload, step) + node_gpus - 1) / node_gpus;
  scenario.workload.ranks_per_node = node_gpus;
  validate(group_workload(scenario.workload, step));
  return scenario;
}

}  // namespace attn2d
