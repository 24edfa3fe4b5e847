#include "attn2d/sim/cost/flows.hpp"

#include <algorithm>
#include <cmath>

namespace attn2d {
namespace {

const ConnectionSpec& connection_between(const Network& network, int from, int to) {
  const Topology& topology = network.topology();
  return network.same_node(from, to) ? topology.node.connection : topology.network.connection;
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

/// How many members of a group are on the node of one of them.
int members_on_node_of(const Network& network, const RankGroup& group, int gpu) {
  const int place = gpu % network.gpus_per_node();
  const int member = group.member_of(gpu);
  return 1 + std::min(place / group.stride, member) +
         std::min((network.gpus_per_node() - 1 - place) / group.stride, group.size - 1 - member);
}

/// A root complex that serves several peers of each GPU at once moves less. Every GPU under it is
/// taken to be in such an all-to-all.
double root_all_to_all_cap(const Network& network, const RankGroup& group, int from, int to) {
  const PcieTreeSpec& tree = network.topology().node.tree;
  if (tree.root_all_to_all_bytes_per_s == kUnlimited || network.roots_between(from, to) == 0) {
    return kUnlimited;
  }
  int peers = 0, crossings = 0;
  const int first = from - from % network.gpus_per_node();
  for (int peer = first; peer < first + network.gpus_per_node(); ++peer) {
    if (peer == from || !group.contains(peer)) continue;
    peers += network.roots_between(from, peer) > 0 ? 1 : 0;
    crossings += network.roots_between(from, peer);
  }
  const int gpus = std::min({tree.gpus_per_socket, network.gpus_per_node(), network.gpus()});
  return peers > 1 ? tree.root_all_to_all_bytes_per_s / (gpus * crossings) : kUnlimited;
}

}  // namespace

double call_latency_s(const ConnectionSpec& connection, double bytes) {
  return connection.latency_s + connection.fill_s * bytes / (bytes + connection.fill_bytes);
}

double latency_beside_s(double latency_s, double transfer_s) {
  return std::hypot(latency_s, transfer_s) - transfer_s;
}

Flow send_flow(const Network& network, int from, int to, const Send& send) {
  const Topology& topology = network.topology();
  const ConnectionSpec& connection = connection_between(network, from, to);
  double cap = network.same_node(from, to)
                   ? std::min(connection.send_bytes_per_s, channel_cap(network, send))
                   : network_send_cap(topology.network, send.group_size);
  if (send.beside_kernels) cap /= 1 + connection.overlap_slowdown;
  if (network.same_node(from, to)) cap = std::min(cap, network.mesh_bytes_per_s(1));
  return {from, to, send.bytes,
          call_latency_s(connection, send.bytes) + network.route_latency_s(from, to), cap};
}

Flow all_to_all_flow(const Network& network, const RankGroup& group, int from, int to, double bytes,
                     int communicator_size) {
  // With every peer served at once all channels are busy, so only a connection's own cap is left.
  const ConnectionSpec& connection = connection_between(network, from, to);
  const int neighbours = members_on_node_of(network, group, from);
  const double call_s = call_latency_s(connection, bytes * (group.size - 1));
  double peers_s = connection.peer_latency_s * (group.size - 2);
  double cap = 0;
  if (network.same_node(from, to)) {
    cap =
        std::min({connection.send_bytes_per_s, connection.all_to_all_bytes_per_s / (neighbours - 1),
                  root_all_to_all_cap(network, group, from, to), network.mesh_bytes_per_s(1)});
  } else {
    const NetworkSpec& spec = network.topology().network;
    cap = std::min(network_send_cap(spec, std::max(group.size, communicator_size)),
                   connection.all_to_all_bytes_per_s / (group.size - neighbours));
    if (spec.tuning.enabled && spec.nic_bytes_per_s > 0) {
      const double rate = std::min(cap, spec.nic_bytes_per_s / (group.size - neighbours));
      peers_s = latency_beside_s(peers_s, call_s + bytes / rate);
    }
  }
  return {from, to, bytes, call_s + peers_s + network.route_latency_s(from, to), cap};
}

}  // namespace attn2d
