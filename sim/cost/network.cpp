#include "attn2d/sim/cost/network.hpp"

#include <fmt/core.h>

#include <utility>

#include "attn2d/sim/cost/fabric.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

// Links are numbered in pairs, out and then in: each GPU's NVLink and PCIe, then each node's NICs,
// each node's PCIe tree, and the fabric's.
namespace attn2d {
namespace {

constexpr int kLinksPerGpu = 4;

bool is_nvlink(int gpu_link) { return gpu_link % kLinksPerGpu < 2; }

}  // namespace

Network::Network(Topology topology, int gpus, int gpus_per_node)
    : topology_(std::move(topology)),
      gpus_(gpus),
      gpus_per_node_(gpus_per_node > 0 ? gpus_per_node : topology_.node.gpus),
      nodes_((gpus + gpus_per_node_ - 1) / gpus_per_node_),
      tree_(topology_.node),
      fabric_(make_fabric(topology_.network, nodes_)) {
  if (gpus_per_node_ > topology_.node.gpus) {
    throw InputError(fmt::format("topology {} has {} GPUs in a node, not {}; set node.gpus",
                                 quote(topology_.name), topology_.node.gpus, gpus_per_node_));
  }
  const NetworkSpec& network = topology_.network;
  if (network.routes && nodes_ > network.routes->hosts) {
    throw InputError(fmt::format("{} GPUs need {} nodes, but the platform of {} has {} hosts", gpus,
                                 nodes_, quote(topology_.name), network.routes->hosts));
  }
  if (nodes_ > 1 && network.nic_bytes_per_s <= 0 && !network.routes) {
    throw InputError(
        fmt::format("{} GPUs need {} nodes, but topology {} has no network; set network.rate", gpus,
                    nodes_, quote(topology_.name)));
  }
}

int Network::nic_of(int gpu) const {
  return gpu % gpus_per_node_ * topology_.network.nics / topology_.node.gpus;
}

bool Network::joined_by_nvlink(int gpu, int other) const {
  const Interconnect interconnect = topology_.node.interconnect;
  return nvlink_joins_all(interconnect) ||
         (interconnect == Interconnect::kNvlinkPairs && place_of(gpu) / 2 == place_of(other) / 2);
}

int Network::roots_between(int gpu, int other) const {
  return joined_by_nvlink(gpu, other) ? 0 : tree_.roots_between(place_of(gpu), place_of(other));
}

double Network::mesh_bytes_per_s(int peers) const {
  const NodeSpec& node = topology_.node;
  if (node.interconnect != Interconnect::kNvlinkMesh || peers < 1) return kUnlimited;
  return node.nvlink_bytes_per_s * peers / (node.gpus - 1);
}

int Network::first_nic_link() const { return gpus_ * kLinksPerGpu; }
int Network::first_tree_link(int node) const {
  return first_nic_link() + 2 * nodes_ * topology_.network.nics + node * tree_.link_count();
}
int Network::tree_link(int link) const {
  if (link < first_tree_link() || link >= first_fabric_link()) return -1;
  return (link - first_tree_link()) % tree_.link_count();
}
int Network::link_count() const { return first_fabric_link() + fabric_->link_count(); }

int Network::nvlink(int gpu, bool inward) const { return gpu * kLinksPerGpu + (inward ? 1 : 0); }
int Network::pcie_link(int gpu, bool inward) const { return nvlink(gpu, inward) + 2; }
int Network::nic_link(int gpu, bool inward) const {
  const int nic = node_of(gpu) * topology_.network.nics + nic_of(gpu);
  return first_nic_link() + 2 * nic + (inward ? 1 : 0);
}

double Network::link_slowdown(int link) const {
  const int outward = link - link % 2;
  double slowdown = 1;
  for (const Straggler& straggler : topology_.stragglers) {
    if (straggler.gpu >= gpus_) continue;
    const bool slow_nic =
        straggler.part == Straggler::Part::kNic && outward == nic_link(straggler.gpu, false);
    const bool slow_local =
        straggler.part == Straggler::Part::kLocalLink && link / kLinksPerGpu == straggler.gpu;
    if (slow_nic || slow_local) slowdown *= straggler.slowdown;
  }
  return slowdown;
}

LinkKind Network::link_kind(int link) const {
  if (link >= first_fabric_link()) return LinkKind::kFabric;
  if (tree_link(link) >= 0) return tree_.kind(tree_link(link));
  if (link >= first_nic_link()) return LinkKind::kNic;
  return is_nvlink(link) ? LinkKind::kNvlink : LinkKind::kPcie;
}

double Network::link_bytes_per_s(int link) const {
  if (link >= first_fabric_link()) return fabric_->bytes_per_s(link - first_fabric_link());
  if (tree_link(link) >= 0) return tree_.bytes_per_s(tree_link(link));
  double rate = topology_.network.nic_bytes_per_s;
  if (link < first_nic_link()) {
    rate = is_nvlink(link) ? topology_.node.nvlink_bytes_per_s : topology_.node.pcie_bytes_per_s;
  }
  return rate / link_slowdown(link);
}

std::string Network::link_name(int link) const {
  if (link >= first_fabric_link()) return fabric_->name(link - first_fabric_link());
  const int node = topology_.first_node + node_of_link(link);
  if (tree_link(link) >= 0) return fmt::format("node {} {}", node, tree_.name(tree_link(link)));
  const char* direction = link % 2 == 0 ? "out" : "in";
  if (link < first_nic_link()) {
    return fmt::format("GPU {} {} {}", topology_.first_gpu + link / kLinksPerGpu,
                       is_nvlink(link) ? "NVLink" : "PCIe", direction);
  }
  const int nic = (link - first_nic_link()) / 2;
  return fmt::format("node {} NIC {} {}", node, nic % topology_.network.nics, direction);
}

int Network::pod_nodes() const { return fabric_->pod_nodes(); }

int Network::node_of_link(int link) const {
  if (link >= first_fabric_link()) return fabric_->node_of(link - first_fabric_link());
  if (tree_link(link) >= 0) return (link - first_tree_link()) / tree_.link_count();
  if (link < first_nic_link()) return node_of(link / kLinksPerGpu);
  return (link - first_nic_link()) / (2 * topology_.network.nics);
}

void Network::append_route(int from, int to, std::vector<int>& links) const {
  if (same_node(from, to)) {
    if (joined_by_nvlink(from, to)) {
      links.insert(links.end(), {nvlink(from, false), nvlink(to, true)});
      return;
    }
    links.push_back(pcie_link(from, false));
    tree_.append_route(place_of(from), place_of(to), first_tree_link(node_of(from)), links);
    links.push_back(pcie_link(to, true));
    return;
  }
  const bool has_pcie = topology_.node.pcie_bytes_per_s > 0;
  const auto cross_tree = [&](int gpu, bool inward) {
    tree_.append_route_to_nic(place_of(gpu), topology_.network.nics, inward,
                              first_tree_link(node_of(gpu)), links);
  };
  if (has_pcie) links.push_back(pcie_link(from, false));
  cross_tree(from, false);
  const bool has_nics = !topology_.network.routes;
  if (has_nics) links.push_back(nic_link(from, false));
  const std::size_t fabric_begin = links.size();
  fabric_->append_route(node_of(from), node_of(to), links);
  for (std::size_t i = fabric_begin; i < links.size(); ++i) links[i] += first_fabric_link();
  if (has_nics) links.push_back(nic_link(to, true));
  cross_tree(to, true);
  if (has_pcie) links.push_back(pcie_link(to, true));
}

double Network::route_latency_s(int from, int to) const {
  if (same_node(from, to)) return 0;
  if (const auto& table = topology_.network.routes) {
    return table->route_latency_s[node_of(from) * table->hosts + node_of(to)];
  }
  const double hop_s = topology_.network.hop_latency_s;
  if (hop_s == 0) return 0;
  thread_local std::vector<int> hops;
  hops.clear();
  fabric_->append_route(node_of(from), node_of(to), hops);
  return hop_s * static_cast<double>(hops.size());
}

double Network::gpu_slowdown(int gpu) const {
  double slowdown = 1;
  for (const Straggler& straggler : topology_.stragglers) {
    if (straggler.part == Straggler::Part::kGpu && straggler.gpu == gpu) {
      slowdown *= straggler.slowdown;
    }
  }
  return slowdown;
}

}  // namespace attn2d
