#include "attn2d/sim/cost/flows.hpp"

#include <algorithm>
#include <cmath>

namespace attn2d {
namespace {

const ConnectionSpec& connection_between(const Network& network, int from, int to) {
  const Topology& topology = network.topology();
  return network.same_node(from, to) ? topology.node.connection : topology.network.connection;
}

/// Of a call in which a rank sends `bytes` in all.
double call_latency_s(const ConnectionSpec& connection, double bytes) {
  return connection.latency_s + connection.fill_s * bytes / (bytes + connection.fill_bytes);
}

double network_send_cap(const NetworkSpec& network, int group_size) {
  const double cap = network.connection.send_bytes_per_s;
  return group_size > network.crowded_ranks ? std::min(cap, network.crowded_send_bytes_per_s) : cap;
}

double channel_cap(const Network& network, const Send& send) {
  const Topology& topology = network.topology();
  const NodeSpec& node = topology.node;
  const double shared = std::floor(static_cast<double>(node.channels) / send.group_size);
  const double by_size = send.bytes / std::max(send.buffers, 1) / node.channel_bytes;
  const double cap = node.channel_bytes_per_s * std::max({1.0, shared, by_size});
  if (send.group_size <= network.gpus_per_node()) return cap;
  // Every peer gets as many channels as one across the network, and here they are no slower.
  return std::max(cap, std::min(network_send_cap(topology.network, send.group_size),
                                topology.network.nic_bytes_per_s) *
                           (1 + node.connection.overlap_slowdown));
}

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

double ring_step_latency_s(const ConnectionSpec& connection, const RingWork& work) {
  return connection.step_latency_s + call_latency_s(connection, work.bytes) / work.steps;
}

CollectiveSteps steps_in_one_node(const Network& network, CollectiveKind kind,
                                  const RingLayout& layout, double bytes) {
  const NodeSpec& node = network.topology().node;
  RingWork work = ring_work(kind, layout.members, bytes);
  double cap = node.connection.collective_bytes_per_s;
  if (kind == CollectiveKind::kAllReduce && node.interconnect == Interconnect::kNvswitch &&
      node.switch_reduction_bytes_per_s > 0) {
    // Each member sends its buffer to the switch once, and then its part of the sum.
    const double reduced_bytes = bytes + bytes / layout.members;
    if (reduced_bytes / node.switch_reduction_bytes_per_s <
        work.bytes / std::min(cap, node.nvlink_bytes_per_s)) {
      work.bytes = reduced_bytes;
      cap = node.switch_reduction_bytes_per_s;
    }
  }
  const double latency_s = ring_step_latency_s(node.connection, work);
  CollectiveSteps result{work.steps, {}};
  for (const RingHop& hop : layout.hops) {
    result.flows.push_back({hop.from, hop.to, work.bytes / work.steps, latency_s, cap});
  }
  return result;
}

CollectiveSteps steps_across_nodes(const Network& network, CollectiveKind kind,
                                   const RingLayout& layout, double bytes) {
  const Topology& topology = network.topology();
  RingWork work = ring_work(kind, layout.members, bytes);
  // NCCL sums inside the nodes and across them as two levels, which saves steps but few bytes.
  if (kind == CollectiveKind::kAllReduce) {
    work.steps = 2 * (layout.nodes + layout.members / layout.nodes - 2);
  }
  const double ring_bytes = work.bytes / work.steps / layout.rings;
  const double latency_s = ring_step_latency_s(topology.network.connection, work);
  const double ring_cap = std::min(topology.network.connection.collective_bytes_per_s,
                                   topology.network.node_collective_bytes_per_s / layout.rings);
  CollectiveSteps result{work.steps, {}};
  for (const RingHop& hop : layout.hops) {
    result.flows.push_back({hop.from, hop.to, ring_bytes * hop.rings,
                            latency_s + network.route_latency_s(hop.from, hop.to),
                            network.same_node(hop.from, hop.to)
                                ? topology.node.connection.collective_bytes_per_s
                                : ring_cap});
  }
  return result;
}

/// How many members of a group are on the node of one of them.
int members_on_node_of(const Network& network, const RankGroup& group, int gpu) {
  const int place = gpu % network.gpus_per_node();
  const int member = group.member_of(gpu);
  return 1 + std::min(place / group.stride, member) +
         std::min((network.gpus_per_node() - 1 - place) / group.stride, group.size - 1 - member);
}

}  // namespace

Flow send_flow(const Network& network, int from, int to, const Send& send) {
  const Topology& topology = network.topology();
  const ConnectionSpec& connection = connection_between(network, from, to);
  double cap = network.same_node(from, to)
                   ? std::min(connection.send_bytes_per_s, channel_cap(network, send))
                   : network_send_cap(topology.network, send.group_size);
  if (send.beside_kernels) cap /= 1 + connection.overlap_slowdown;
  return {from, to, send.bytes,
          call_latency_s(connection, send.bytes) + network.route_latency_s(from, to), cap};
}

Flow all_to_all_flow(const Network& network, const RankGroup& group, int from, int to, double bytes,
                     int communicator_size) {
  // With every peer served at once all channels are busy, so only a connection's own cap is left.
  const ConnectionSpec& connection = connection_between(network, from, to);
  const int neighbours = members_on_node_of(network, group, from);
  const double cap = network.same_node(from, to)
                         ? std::min(connection.send_bytes_per_s,
                                    connection.all_to_all_bytes_per_s / (neighbours - 1))
                         : std::min(network_send_cap(network.topology().network,
                                                     std::max(group.size, communicator_size)),
                                    connection.all_to_all_bytes_per_s / (group.size - neighbours));
  const double latency_s = call_latency_s(connection, bytes * (group.size - 1)) +
                           connection.peer_latency_s * (group.size - 2);
  return {from, to, bytes, latency_s + network.route_latency_s(from, to), cap};
}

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
      const int rings_passed = leads ? layout.rings - 1 : layout.rings;
      const int next = member + 1 < run.end ? member + 1 : run.begin;
      if (rings_passed > 0) layout.hops.push_back({from, group.rank(next), rings_passed});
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
