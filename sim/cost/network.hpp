#pragma once

#include <memory>
#include <string>
#include <vector>

#include "attn2d/sim/cost/pcie_tree.hpp"

namespace attn2d {

class FabricLinks;

/// The directed links that join a job's GPUs, numbered from 0, and the routes over them.
///
/// GPUs fill nodes in order, and there are as many nodes as they need. Nothing is tabulated, so a
/// Network is cheap to make at any size.
class Network {
 public:
  /// The job takes the first `gpus_per_node` GPUs of each node; 0 means all of them.
  /// Throws InputError if it needs a network and the topology has none.
  Network(Topology topology, int gpus, int gpus_per_node = 0);

  const Topology& topology() const { return topology_; }
  int gpus() const { return gpus_; }
  int gpus_per_node() const { return gpus_per_node_; }
  int nodes() const { return nodes_; }
  int node_of(int gpu) const { return gpu / gpus_per_node_; }
  bool same_node(int gpu, int other) const { return node_of(gpu) == node_of(other); }
  /// Within its node.
  int nic_of(int gpu) const;
  /// The root complexes on the way between two GPUs of one node.
  int roots_between(int gpu, int other) const;
  /// Of the links that join a GPU to so many others of a mesh. Unlimited in any other node.
  double mesh_bytes_per_s(int peers) const;

  /// Some numbers may belong to links that no route uses.
  int link_count() const;
  LinkKind link_kind(int link) const;
  double link_bytes_per_s(int link) const;
  /// As in "node 3 NIC 0 out".
  std::string link_name(int link) const;
  /// For a link between switches, see FabricLinks::node_of.
  int node_of_link(int link) const;
  /// See FabricLinks::pod_nodes.
  int pod_nodes() const;

  /// Appends the links from one GPU to another.
  void append_route(int from, int to, std::vector<int>& links) const;
  /// Of the hops between switches. A Flow's latency includes it.
  double route_latency_s(int from, int to) const;

  /// How many times longer this GPU's kernels take; 1 unless it is a straggler.
  double gpu_slowdown(int gpu) const;

 private:
  int first_nic_link() const;
  int first_tree_link(int node = 0) const;
  int first_fabric_link() const { return first_tree_link(nodes_); }
  /// Within its node's PcieTree; -1 for any other link.
  int tree_link(int link) const;
  int place_of(int gpu) const { return gpu % gpus_per_node_; }
  bool joined_by_nvlink(int gpu, int other) const;
  int nic_link(int gpu, bool inward) const;
  int nvlink(int gpu, bool inward) const;
  int pcie_link(int gpu, bool inward) const;
  /// The product of the stragglers' slowdowns that apply to a link.
  double link_slowdown(int link) const;

  Topology topology_;
  int gpus_;
  int gpus_per_node_;
  int nodes_;
  PcieTree tree_;
  std::shared_ptr<const FabricLinks> fabric_;
};

}  // namespace attn2d
