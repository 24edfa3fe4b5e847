#include "attn2d/sim/scenario/scenario.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "attn2d/support/arithmetic.hpp"

#include "attn2d/topologies/gpus.hpp"
#include "attn2d/topologies/kernels.hpp"

namespace attn2d {
namespace {

/// A job takes more racks than it must only if it leaves less than this share of each idle.
constexpr double kMostIdleShareOfRack = 1.0 / 8;

/// As many as cut the job's groups least. The groups that send most come first.
int gpus_taken_of_rack(const Scenario& scenario, int rack_gpus) {
  const StepOptions& step = scenario.step;
  const int gpus = total_gpus(scenario.workload, step);
  if (gpus <= rack_gpus) return gpus;
  const int stage_gpus = gpus / step.pipeline_parallel;
  // A plan searches the experts' groups later, so this is the widest that it can choose.
  const int experts = scenario.model ? std::max(1, common_experts(*scenario.model).count) : 1;
  const int expert_gpus = std::gcd(experts * step.tensor_parallel, stage_gpus);
  const auto kept_together = [&](int taken) {
    return std::array{std::gcd(taken, step.tensor_parallel), std::gcd(taken, expert_gpus),
                      std::gcd(taken, step.tensor_parallel * scenario.workload.ranks),
                      std::gcd(taken, stage_gpus)};
  };
  const int racks = divide_up(gpus, rack_gpus);
  int best = rack_gpus;
  for (int taken = rack_gpus - 1;
       taken * racks >= gpus || taken > (1 - kMostIdleShareOfRack) * rack_gpus; --taken) {
    if (kept_together(taken) > kept_together(best)) best = taken;
  }
  return best;
}

/// Of a rack's hosts, a job takes as many as suit it.
void take_share_of_racks(Scenario& scenario) {
  Topology& topology = scenario.topology;
  if (!scenario.rack && is_rack(topology.node) && !topology.network.routes) {
    scenario.rack = {topology.node.gpus, topology.network.nics, topology.node.host_memory_bytes,
                     topology.host.memory_bytes_per_s};
  }
  if (!scenario.rack) return;
  const Rack& rack = *scenario.rack;
  topology.node.gpus = gpus_taken_of_rack(scenario, rack.gpus);
  topology.network.nics = divide_up(rack.nics * topology.node.gpus, rack.gpus);
  const double share = static_cast<double>(topology.node.gpus) / rack.gpus;
  topology.node.host_memory_bytes = share * rack.host_memory_bytes;
  topology.host.memory_bytes_per_s = share * rack.host_memory_bytes_per_s;
}

}  // namespace

void use_cuda_graphs(Scenario& scenario) {
  scenario.topology.host.issue_at_no_cost();
  scenario.step.framework.layer_issue_s = scenario.step.framework.expert_sync_s = 0;
}

void use_torch_calls(Topology& topology, DataType type) {
  if (topology.attention.calls != AttentionCalls::kFused) return;
  const bool flash = type != DataType::kFp32;
  use_calls(topology, flash ? AttentionCalls::kStockVarlen : AttentionCalls::kStock);
}

bool can_split_heads(const Scenario& scenario, int tensor_parallel) {
  std::vector<AttentionKind> kinds = {{shape_of(scenario.workload)}};
  if (scenario.model)
    std::ranges::copy(attention_kinds(*scenario.model), std::back_inserter(kinds));
  return std::ranges::all_of(kinds, [&](const AttentionKind& kind) {
    const HeadShape& shape = kind.shape;
    return shape.heads % tensor_parallel == 0 &&
           (shape.kv_heads % tensor_parallel == 0 || tensor_parallel % shape.kv_heads == 0);
  });
}

Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step) {
  scenario.step = step;
  scenario.workload.ranks = ranks;
  take_share_of_racks(scenario);
  const int node_gpus = scenario.topology.node.gpus;
  scenario.topology.nodes = divide_up(total_gpus(scenario.workload, step), node_gpus);
  scenario.workload.ranks_per_node = node_gpus;
  validate(group_workload(scenario.workload, step));
  return scenario;
}

}  // namespace attn2d
