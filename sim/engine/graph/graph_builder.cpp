#include "attn2d/sim/engine/graph/graph_builder.hpp"

#include <algorithm>

namespace attn2d {

GraphBuilder::GraphBuilder(TaskGraph& graph, const Network& network, std::span<const int> gpus)
    : graph_(graph), network_(network), node_is_read_(network.nodes(), gpus.empty() ? 1 : 0) {
  for (const int gpu : gpus) node_is_read_[network.node_of(gpu)] = 1;
  graph.overlap_slowdown = network.topology().gpu.overlap_slowdown;
  graph.link_bytes_per_s.assign(network.link_count(), kUnlimited);
  for (int link = 0; link < std::ssize(graph.link_bytes_per_s); ++link) {
    const int node = network.node_of_link(link);
    if (node < 0 || node_is_read_[node] != 0)
      graph.link_bytes_per_s[link] = network.link_bytes_per_s(link);
  }
}

int GraphBuilder::add_bundle(std::span<const Flow> flows, int rounds) {
  Fingerprint content = fingerprint(rounds);
  for (const Flow& flow : flows) {
    content += fingerprint(flow.from, flow.to, flow.bytes, flow.latency_s, flow.max_bytes_per_s);
  }
  const auto [known, is_new] = known_bundles_.try_emplace(content, graph_.bundles.size());
  if (!is_new) return known->second;

  const int first_flow = static_cast<int>(graph_.flows.size());
  for (const Flow& flow : flows) {
    const int first_hop = static_cast<int>(graph_.hops.size());
    network_.append_route(flow.from, flow.to, graph_.hops);
    graph_.flows.push_back({flow.bytes, flow.latency_s, flow.max_bytes_per_s, 1, first_hop,
                            static_cast<int>(graph_.hops.size())});
  }
  std::ranges::sort(graph_.flows.begin() + first_flow, graph_.flows.end(), {},
                    &RoutedFlow::latency_s);
  graph_.bundles.push_back({first_flow, static_cast<int>(graph_.flows.size()), rounds});
  return known->second;
}

int GraphBuilder::add_ring(CollectiveKind kind, const RankGroup& gpus, double bytes) {
  const Fingerprint content =
      fingerprint(static_cast<int>(kind), gpus.first, gpus.stride, gpus.size, bytes);
  if (const auto known = known_bundles_.find(content); known != known_bundles_.end())
    return known->second;
  CollectiveSteps ring = ring_collective_steps(network_, kind, gpus, bytes);
  std::erase_if(ring.flows,
                [&](const Flow& flow) { return !is_read(flow.from) && !is_read(flow.to); });
  const int bundle = add_bundle(ring.flows, ring.steps);
  known_bundles_.emplace(content, bundle);
  return bundle;
}

int GraphBuilder::add_all_to_all(const RankGroup& gpus,
                                 const std::function<double(int from, int to)>& piece_bytes,
                                 int communicator_size) {
  Flows flows;
  for (int from = 0; from < gpus.size; ++from) {
    const bool sender_is_read = is_read(gpus.rank(from));
    for (int to = 0; to < gpus.size; ++to) {
      if (!sender_is_read && !is_read(gpus.rank(to))) continue;
      const double bytes = from == to ? 0 : piece_bytes(from, to);
      if (bytes == 0) continue;
      flows.push_back(all_to_all_flow(network_, gpus, gpus.rank(from), gpus.rank(to), bytes,
                                      communicator_size));
    }
  }
  return add_bundle(flows);
}

int GraphBuilder::add_meeting(int bundle, int task, int turn) {
  const int meeting = static_cast<int>(graph_.meetings.size());
  graph_.meetings.push_back({bundle, graph_.tasks[task].step, turn, graph_.tasks[task].stream});
  attend(meeting, task, turn);
  return meeting;
}

void GraphBuilder::attend(int meeting, int task, int turn) {
  graph_.attendances.push_back({task, meeting});
  graph_.meetings[meeting].turn = std::max(graph_.meetings[meeting].turn, turn);
}

}  // namespace attn2d
