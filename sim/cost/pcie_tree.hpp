#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

enum class LinkKind : std::uint8_t { kNvlink, kPcie, kNic, kFabric, kSwitch, kRoot, kSocket };

/// The shared links of one node, above its GPUs' own PCIe links, numbered from 0. A `place` is a
/// GPU's number within the node. There are none unless the node gives one of them a rate.
class PcieTree {
 public:
  explicit PcieTree(const NodeSpec& node);

  int link_count() const { return 2 * switches_ + kLinksPerSocket * sockets_; }
  LinkKind kind(int link) const;
  double bytes_per_s(int link) const;
  std::string name(int link) const;

  /// The root complexes between two GPUs: 0, 1 or 2.
  int roots_between(int from_place, int to_place) const;
  /// These append links, each with `offset` added.
  void append_route(int from_place, int to_place, int offset, std::vector<int>& links) const;
  /// NICs hang under the switches if each has one and can reach its GPUs, and else on the roots.
  void append_route_to_nic(int place, int nics, bool inward, int offset,
                           std::vector<int>& links) const;

 private:
  /// Out, in, the root complex, and one to keep links in pairs.
  static constexpr int kLinksPerSocket = 4;

  int switch_link(int place, bool inward) const;
  int socket_link(int place, bool inward) const;
  int root_link(int place) const { return socket_link(place, false) + 2; }

  PcieTreeSpec spec_;
  int switches_ = 0;
  int sockets_ = 0;
};

}  // namespace attn2d
