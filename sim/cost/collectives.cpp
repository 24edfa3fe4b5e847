#include "attn2d/sim/cost/collectives.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

namespace attn2d {
namespace {

/// The members [begin, end) of a group that share a node.
struct NodeRun {
  int begin = 0;
  int end = 0;
  int nics = 0;
};

/// Whether a member is the last of its run on its NIC. Such members lead rings out of the node.
bool last_on_nic(const Network& network, const RankGroup& group, const NodeRun& run, int member) {
  return member + 1 == run.end ||
         network.nic_of(group.rank(member)) != network.nic_of(group.rank(member + 1));
}

int first_on_next_nic(const Network& network, const RankGroup& group, const NodeRun& run,
                      int member) {
  while (!last_on_nic(network, group, run, member)) ++member;
  return member + 1;
}

std::vector<NodeRun> node_runs(const Network& network, const RankGroup& group) {
  std::vector<NodeRun> runs;
  for (int member = 0; member < group.size; ++member) {
    if (member == 0 || !network.same_node(group.rank(member - 1), group.rank(member))) {
      runs.push_back({member, member, 0});
    }
    ++runs.back().end;
  }
  for (NodeRun& run : runs) {
    for (int member = run.begin; member < run.end; ++member) {
      if (last_on_nic(network, group, run, member)) ++run.nics;
    }
  }
  return runs;
}

/// The bytes that each member of a ring sends, and in how many steps.
struct RingWork {
  double bytes = 0;
  int steps = 0;
};

RingWork ring_work(CollectiveKind kind, int members, double bytes) {
  const int laps = kind == CollectiveKind::kAllReduce ? 2 : 1;
  return {laps * bytes * (members - 1) / members, laps * (members - 1)};
}

/// What one member sends in an all-reduce among `members` that the NVSwitch sums: its buffer once,
/// and then its part of the sum. Nothing where a ring that sends `ring_bytes` is faster.
std::optional<double> switch_summed_bytes(const NodeSpec& node, int members, double bytes,
                                          double ring_bytes) {
  if (node.interconnect != Interconnect::kNvswitch || node.switch_reduction_bytes_per_s == 0) {
    return std::nullopt;
  }
  const double summed_bytes = bytes + bytes / members;
  const double ring_rate =
      std::min(node.connection.collective_bytes_per_s, node.nvlink_bytes_per_s);
  if (summed_bytes / node.switch_reduction_bytes_per_s >= ring_bytes / ring_rate)
    return std::nullopt;
  return summed_bytes;
}

CollectiveSteps steps_in_one_node(const Network& network, CollectiveKind kind,
                                  const RingLayout& layout, double bytes) {
  const NodeSpec& node = network.topology().node;
  RingWork work = ring_work(kind, layout.members, bytes);
  // In a mesh, rings in different orders use all the links among the members.
  double cap = std::min(node.connection.collective_bytes_per_s,
                        network.mesh_bytes_per_s(layout.members - 1));
  if (kind == CollectiveKind::kAllReduce) {
    if (const auto summed = switch_summed_bytes(node, layout.members, bytes, work.bytes)) {
      work.bytes = *summed;
      cap = node.switch_reduction_bytes_per_s;
    }
  }
  const double latency_s =
      node.connection.step_latency_s + call_latency_s(node.connection, work.bytes) / work.steps;
  CollectiveSteps result{work.steps, {}};
  for (const RingHop& hop : layout.hops) {
    result.flows.push_back({hop.from, hop.to, work.bytes / work.steps, latency_s, cap});
  }
  return result;
}

/// One way to run a collective across nodes. Bytes are for one ring or tree, over all the steps.
struct Method {
  int steps = 1;
  double latency_s = 0;  ///< of all steps
  double network_bytes = 0;
  double network_cap = kUnlimited;
  double local_bytes = 0;
  double local_cap = kUnlimited;

  /// What its bytes take between nodes, on links that carry nothing else.
  double network_s(const NetworkSpec& network) const {
    const double link = network.nic_bytes_per_s > 0 ? network.nic_bytes_per_s : kUnlimited;
    return network_bytes / std::min(network_cap, link);
  }
};

Method plain_rings(const Topology& topology, CollectiveKind kind, const RingLayout& layout,
                   double bytes) {
  const NetworkSpec& network = topology.network;
  const RingWork work = ring_work(kind, layout.members, bytes);
  Method rings{.steps = work.steps,
               .network_bytes = work.bytes / layout.rings,
               .network_cap = std::min(network.connection.collective_bytes_per_s,
                                       network.node_collective_bytes_per_s / layout.rings),
               .local_bytes = work.bytes / layout.rings,
               .local_cap = topology.node.connection.collective_bytes_per_s};
  // With no trees to choose, two levels stand in for them: they save steps but no bytes.
  if (kind == CollectiveKind::kAllReduce && !network.tuning.enabled) {
    rings.steps = 2 * (layout.nodes + layout.members / layout.nodes - 2);
  }
  rings.latency_s = rings.steps * network.connection.step_latency_s;
  return rings;
}

/// The rings that the busiest member passes on inside its node.
int rings_passed(const RingLayout& layout) {
  const int neighbours = layout.members / layout.nodes;
  return neighbours == 1 ? 0 : layout.rings - (neighbours == layout.rings ? 1 : 0);
}

/// What its bytes take on an NVSwitch, whose links no other group shares; 0 without one.
double nvswitch_s(const Method& method, const NodeSpec& node, const RingLayout& layout) {
  if (node.interconnect != Interconnect::kNvswitch || rings_passed(layout) == 0) return 0;
  return method.local_bytes * rings_passed(layout) /
         std::min(method.local_cap, node.nvlink_bytes_per_s);
}

/// Two binary trees over the nodes, each with half the bytes, and a chain or the switch inside each
/// node. The busiest node sends the buffer twice, or once if there are only two. Its traffic is
/// laid on the rings' hops, and its latency is that of the chains alone.
Method trees(const Topology& topology, const RingLayout& layout, double bytes, Method method) {
  method.steps = 2 * static_cast<int>(std::ceil(std::log2(layout.nodes)));
  method.network_bytes = (layout.nodes == 2 ? 1 : 2) * bytes / layout.rings;
  method.network_cap = std::min(method.network_cap, topology.network.tuning.tree_bytes_per_s);
  const int neighbours = layout.members / layout.nodes;
  method.latency_s = 2 * (neighbours - 1) * topology.node.connection.step_latency_s;
  if (layout.rings == 1) return method;
  if (const auto summed = switch_summed_bytes(topology.node, neighbours, bytes,
                                              method.local_bytes * rings_passed(layout))) {
    method.local_bytes = *summed / rings_passed(layout);
    method.local_cap = topology.node.switch_reduction_bytes_per_s;
  }
  return method;
}

/// The fastest of NCCL's algorithms and protocols.
Method tuned_method(const Topology& topology, CollectiveKind kind, const RingLayout& layout,
                    double bytes) {
  struct Protocol {
    double payload_share;  ///< of the bytes on the wire; the rest is flags
    double step_latency_s;
    double cap;
  };
  const NetworkSpec& network = topology.network;
  const std::array<Protocol, 3> protocols = {
      {{1, network.connection.step_latency_s, kUnlimited},
       {120.0 / 128, network.tuning.ll128_step_latency_s, kUnlimited},
       {0.5, network.tuning.ll_step_latency_s, network.tuning.ll_bytes_per_s}}};
  const Method rings = plain_rings(topology, kind, layout, bytes);
  Method best = rings;
  double best_s = kUnlimited;
  const auto consider = [&](Method method, bool is_tree) {
    for (const Protocol& protocol : protocols) {
      Method trial = method;
      trial.network_bytes /= protocol.payload_share;
      trial.local_bytes /= protocol.payload_share;
      trial.network_cap = std::min(trial.network_cap, protocol.cap);
      const double network_s = trial.network_s(network);
      const double transfer_s = std::max(network_s, nvswitch_s(trial, topology.node, layout));
      const double steps_s = trial.steps * protocol.step_latency_s;
      // A ring's links all work from the start. A tree fills level by level, in chunks of the size
      // that makes filling and latency cost the same.
      trial.latency_s = is_tree ? method.latency_s + steps_s + 2 * std::sqrt(steps_s * network_s)
                                : latency_beside_s(steps_s, transfer_s);
      if (trial.latency_s + transfer_s >= best_s) continue;
      best_s = trial.latency_s + transfer_s;
      best = trial;
    }
  };
  consider(rings, false);
  if (kind == CollectiveKind::kAllReduce) consider(trees(topology, layout, bytes, rings), true);
  return best;
}

CollectiveSteps steps_across_nodes(const Network& network, CollectiveKind kind,
                                   const RingLayout& layout, double bytes) {
  const Topology& topology = network.topology();
  const Method method = topology.network.tuning.enabled
                            ? tuned_method(topology, kind, layout, bytes)
                            : plain_rings(topology, kind, layout, bytes);
  const double call_s =
      call_latency_s(topology.network.connection, ring_work(kind, layout.members, bytes).bytes);
  const double latency_s = (call_s + method.latency_s) / method.steps;
  const int neighbours = (layout.members - 1) / layout.nodes;
  const double local_cap = std::min(method.local_cap, network.mesh_bytes_per_s(neighbours));
  CollectiveSteps result{method.steps, {}};
  for (const RingHop& hop : layout.hops) {
    const bool local = network.same_node(hop.from, hop.to);
    result.flows.push_back(
        {hop.from, hop.to,
         (local ? method.local_bytes : method.network_bytes) * hop.rings / method.steps,
         latency_s + network.route_latency_s(hop.from, hop.to),
         local ? local_cap : method.network_cap});
  }
  return result;
}

}  // namespace

// Ring r leaves each node at the last member on its r-th NIC. A member passes on inside the node
// every ring that it does not lead out.
RingLayout ring_layout(const Network& network, const RankGroup& group) {
  const std::vector<NodeRun> runs = node_runs(network, group);
  RingLayout layout{group.size, static_cast<int>(runs.size()), 1, {}};
  if (layout.nodes == 1) {
    for (int member = 0; member < group.size; ++member) {
      layout.hops.push_back({group.rank(member), group.rank((member + 1) % group.size)});
    }
    return layout;
  }
  layout.rings = std::ranges::min(runs, {}, &NodeRun::nics).nics;
  for (int node = 0; node < layout.nodes; ++node) {
    const NodeRun& run = runs[node];
    const NodeRun& next_run = runs[(node + 1) % layout.nodes];
    // Rings enter just after the members that lead them out; with NICs to spare, none is the last.
    int entry = next_run.begin;
    if (next_run.nics > layout.rings) entry = first_on_next_nic(network, group, next_run, entry);
    int rings_led = 0;
    for (int member = run.begin; member < run.end; ++member) {
      const int from = group.rank(member);
      const bool leads = rings_led < layout.rings && last_on_nic(network, group, run, member);
      if (leads) {
        layout.hops.push_back({from, group.rank(entry)});
        ++rings_led;
        entry = first_on_next_nic(network, group, next_run, entry);
      }
      const int passed = leads ? layout.rings - 1 : layout.rings;
      const int next = member + 1 < run.end ? member + 1 : run.begin;
      if (passed > 0) layout.hops.push_back({from, group.rank(next), passed});
    }
  }
  return layout;
}

CollectiveSteps steps_over_hops(const Network& network, CollectiveKind kind,
                                const RingLayout& layout, double bytes) {
  return layout.nodes == 1 ? steps_in_one_node(network, kind, layout, bytes)
                           : steps_across_nodes(network, kind, layout, bytes);
}

CollectiveSteps ring_collective_steps(const Network& network, CollectiveKind kind,
                                      const RankGroup& group, double bytes) {
  if (group.size < 2) return {};
  return steps_over_hops(network, kind, ring_layout(network, group), bytes);
}

}  // namespace attn2d
