#include "attn2d/sim/cost/fabric.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

/// Nodes in pods, each with one pooled link up to a core that never blocks and one down from it.
/// Pooling stands for routing that spreads flows evenly over parallel cables.
class PodFabric : public FabricLinks {
 public:
  PodFabric(const NetworkSpec& spec, int nodes, int pod_nodes, const char* pod_word)
      : pod_nodes_(pod_nodes),
        pods_(divide_up(nodes, pod_nodes)),
        bytes_per_s_(spec.nic_bytes_per_s * spec.nics * pod_nodes / spec.oversubscription),
        pod_word_(pod_word) {}

  int link_count() const override { return pods_ > 1 ? 2 * pods_ : 0; }
  double bytes_per_s(int /*link*/) const override { return bytes_per_s_; }
  std::string name(int link) const override {
    return fmt::format("{} {} {}", pod_word_, link / 2, link % 2 == 0 ? "uplink" : "downlink");
  }
  void append_route(int from_node, int to_node, std::vector<int>& links) const override {
    const int from_pod = from_node / pod_nodes_;
    const int to_pod = to_node / pod_nodes_;
    if (from_pod != to_pod) links.insert(links.end(), {2 * from_pod, 2 * to_pod + 1});
  }
  int pod_nodes() const override { return pod_nodes_; }
  int node_of(int link) const override { return link / 2 * pod_nodes_; }

 private:
  int pod_nodes_;
  int pods_;
  double bytes_per_s_;
  const char* pod_word_;
};

/// Groups of switches that are joined pair by pair. Between groups, adaptive routing pools the
/// global links.
class DragonflyFabric : public FabricLinks {
 public:
  DragonflyFabric(const NetworkSpec& spec, int nodes)
      : switch_nodes_(spec.nodes_per_switch),
        group_switches_(spec.switches_per_group),
        switches_(divide_up(nodes, switch_nodes_)),
        local_bytes_per_s_(spec.link_bytes_per_s),
        global_(spec, nodes, switch_nodes_ * group_switches_, "group") {}

  int link_count() const override { return global_.link_count() + switches_ * group_switches_; }
  double bytes_per_s(int link) const override {
    return link < global_.link_count() ? global_.bytes_per_s(link) : local_bytes_per_s_;
  }
  std::string name(int link) const override {
    if (link < global_.link_count()) return global_.name(link);
    const int local = link - global_.link_count();
    const int from = local / group_switches_;
    return fmt::format("switch {} to switch {}", from,
                       from - from % group_switches_ + local % group_switches_);
  }
  void append_route(int from_node, int to_node, std::vector<int>& links) const override {
    const int from = from_node / switch_nodes_;
    const int to = to_node / switch_nodes_;
    if (from / group_switches_ != to / group_switches_) {
      global_.append_route(from_node, to_node, links);
    } else if (from != to) {
      links.push_back(global_.link_count() + from * group_switches_ + to % group_switches_);
    }
  }
  int pod_nodes() const override { return global_.pod_nodes(); }
  int node_of(int link) const override {
    if (link < global_.link_count()) return global_.node_of(link);
    return (link - global_.link_count()) / (group_switches_ * group_switches_) * pod_nodes();
  }

 private:
  int switch_nodes_;
  int group_switches_;
  int switches_;
  double local_bytes_per_s_;
  PodFabric global_;
};

/// Sides as even as they can be. They multiply to `nodes` where that leaves no side more than
/// twice its even length; otherwise the last few routers have no node.
std::vector<int> torus_sides(int nodes, int dimensions) {
  std::vector<int> sides;
  for (int left = dimensions; left > 0; --left) {
    const int even = static_cast<int>(std::ceil(std::pow(nodes, 1.0 / left) - 1e-9));
    int side = even;
    while (side <= 2 * even && nodes % side != 0) ++side;
    if (side > 2 * even) side = even;
    sides.push_back(side);
    nodes = divide_up(nodes, side);
  }
  return sides;
}

/// A router for each node. Routes take one dimension after another, each the shorter way round.
class TorusFabric : public FabricLinks {
 public:
  TorusFabric(const NetworkSpec& spec, int nodes)
      : sides_(torus_sides(nodes, spec.dimensions)),
        ports_(2 * spec.dimensions),
        bytes_per_s_(spec.link_bytes_per_s) {
    for (const int side : sides_) routers_ *= side;
  }

  int link_count() const override { return routers_ * ports_; }
  double bytes_per_s(int /*link*/) const override { return bytes_per_s_; }
  std::string name(int link) const override {
    return fmt::format("router {} dimension {} {}", link / ports_, link % ports_ / 2,
                       link % 2 == 0 ? "up" : "down");
  }
  void append_route(int from_node, int to_node, std::vector<int>& links) const override {
    int router = from_node;
    int stride = 1;
    int port = 0;
    for (const int side : sides_) {
      const int goal = to_node / stride % side;
      int here = router / stride % side;
      const bool down = 2 * ((goal - here + side) % side) > side;
      while (here != goal) {
        links.push_back(router * ports_ + port + (down ? 1 : 0));
        const int next = (here + (down ? side - 1 : 1)) % side;
        router += (next - here) * stride;
        here = next;
      }
      stride *= side;
      port += 2;
    }
  }

 private:
  std::vector<int> sides_;
  int ports_;
  int routers_ = 1;
  double bytes_per_s_;
};

class TableFabric : public FabricLinks {
 public:
  explicit TableFabric(std::shared_ptr<const RouteTable> table) : table_(std::move(table)) {}

  int link_count() const override { return static_cast<int>(table_->link_names.size()); }
  double bytes_per_s(int link) const override { return table_->link_bytes_per_s[link]; }
  std::string name(int link) const override { return table_->link_names[link]; }
  void append_route(int from_node, int to_node, std::vector<int>& links) const override {
    const int route = from_node * table_->hosts + to_node;
    const auto all = table_->route_links.begin();
    links.insert(links.end(), all + table_->route_begin[route],
                 all + table_->route_begin[route + 1]);
  }

 private:
  std::shared_ptr<const RouteTable> table_;
};

}  // namespace

std::unique_ptr<FabricLinks> make_fabric(const NetworkSpec& spec, int nodes) {
  if (spec.routes) return std::make_unique<TableFabric>(spec.routes);
  switch (spec.fabric) {
    case Fabric::kFatTree:
      return std::make_unique<PodFabric>(spec, nodes, spec.nodes_per_switch, "leaf");
    case Fabric::kTorus:
      return std::make_unique<TorusFabric>(spec, nodes);
    case Fabric::kDragonfly:
      return std::make_unique<DragonflyFabric>(spec, nodes);
    case Fabric::kSwitch:
      break;
  }
  return std::make_unique<PodFabric>(spec, nodes, nodes, "switch");
}

}  // namespace attn2d
