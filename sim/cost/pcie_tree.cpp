#include "attn2d/sim/cost/pcie_tree.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d {

PcieTree::PcieTree(const NodeSpec& node) : spec_(node.tree) {
  if (std::min({spec_.switch_bytes_per_s, spec_.root_bytes_per_s, spec_.socket_bytes_per_s}) ==
      kUnlimited) {
    return;
  }
  switches_ = static_cast<int>(divide_up(node.gpus, spec_.gpus_per_switch));
  sockets_ = static_cast<int>(divide_up(node.gpus, spec_.gpus_per_socket));
}

int PcieTree::switch_link(int place, bool inward) const {
  return place / spec_.gpus_per_switch * 2 + (inward ? 1 : 0);
}

int PcieTree::socket_link(int place, bool inward) const {
  return 2 * switches_ + place / spec_.gpus_per_socket * kLinksPerSocket + (inward ? 1 : 0);
}

LinkKind PcieTree::kind(int link) const {
  if (link < 2 * switches_) return LinkKind::kSwitch;
  return (link - 2 * switches_) % kLinksPerSocket < 2 ? LinkKind::kSocket : LinkKind::kRoot;
}

double PcieTree::bytes_per_s(int link) const {
  if (kind(link) == LinkKind::kSwitch) return spec_.switch_bytes_per_s;
  return kind(link) == LinkKind::kRoot ? spec_.root_bytes_per_s : spec_.socket_bytes_per_s;
}

std::string PcieTree::name(int link) const {
  const char* direction = link % 2 == 0 ? "out" : "in";
  if (kind(link) == LinkKind::kSwitch) return fmt::format("PCIe switch {} {}", link / 2, direction);
  const int socket = (link - 2 * switches_) / kLinksPerSocket;
  return fmt::format("socket {} {}", socket,
                     kind(link) == LinkKind::kRoot ? "root complex" : direction);
}

int PcieTree::roots_between(int from_place, int to_place) const {
  if (root_link(from_place) != root_link(to_place)) return 2;
  return spec_.peer_to_peer && switch_link(from_place, false) == switch_link(to_place, false) ? 0
                                                                                              : 1;
}

void PcieTree::append_route(int from_place, int to_place, int offset,
                            std::vector<int>& links) const {
  const int roots = roots_between(from_place, to_place);
  if (roots == 0 || link_count() == 0) return;
  links.insert(links.end(),
               {offset + switch_link(from_place, false), offset + root_link(from_place)});
  if (roots == 2) {
    links.insert(links.end(), {offset + socket_link(from_place, false),
                               offset + socket_link(to_place, true), offset + root_link(to_place)});
  }
  links.push_back(offset + switch_link(to_place, true));
}

void PcieTree::append_route_to_nic(int place, int nics, bool inward, int offset,
                                   std::vector<int>& links) const {
  if (link_count() == 0 || (spec_.peer_to_peer && nics >= switches_)) return;
  links.insert(links.end(), {offset + switch_link(place, inward), offset + root_link(place)});
}

}  // namespace attn2d
