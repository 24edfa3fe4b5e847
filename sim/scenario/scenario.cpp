#include "attn2d/sim/scenario/scenario.hpp"

namespace attn2d {

void use_cuda_graphs(Scenario& scenario) {
  scenario.topology.host.issue_at_no_cost();
  scenario.step.framework.layer_issue_s = scenario.step.framework.expert_sync_s = 0;
}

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
