#pragma once

#include <memory>
#include <string>
#include <vector>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// The directed links between switches, numbered from 0: what lies between two nodes' NICs.
class FabricLinks {
 public:
  virtual ~FabricLinks() = default;

  virtual int link_count() const = 0;
  virtual double bytes_per_s(int link) const = 0;
  virtual std::string name(int link) const = 0;
  virtual void append_route(int from_node, int to_node, std::vector<int>& links) const = 0;

  /// A pod is a run of nodes whose links carry no traffic but that from or to those nodes.
  /// 0 where traffic passes through, so that there are no pods.
  virtual int pod_nodes() const { return 0; }
  /// The first node of a link's pod; -1 without pods.
  virtual int node_of(int /*link*/) const { return -1; }
};

/// Sized to hold `nodes`.
std::unique_ptr<FabricLinks> make_fabric(const NetworkSpec& spec, int nodes);

}  // namespace attn2d
