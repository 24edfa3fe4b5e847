#include "attn2d/sim/calibrate/machine/link_shapes.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/sim/cost/pcie_tree.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// One link, each way: up to Hopper, and from Blackwell on, where a GPU's 18 carry 900 GB/s.
constexpr double kNvlinkBytesPerS = 25e9;
constexpr double kFastNvlinksBytesPerS = 900e9;
constexpr double kPcie4BytesPerS = 32e9;
/// What NCCL gets of a wire, and the least that was seen of a root complex in an all-to-all.
constexpr double kShareOfWire = 0.75;
constexpr double kRootAllToAllBytesPerS = 9e9;
/// LL uses few channels: on the clusters measured it reached 10 to 25% of a link.
constexpr double kLlShareOfLink = 0.2;

void adopt_nvlinks(int links, Calibration& calibration) {
  NodeSpec& node = calibration.topology.node;
  const double old_wire =
      node.nvlink_wire_bytes_per_s > 0 ? node.nvlink_wire_bytes_per_s : node.nvlink_bytes_per_s;
  const double wire = links * kNvlinkBytesPerS * (old_wire >= kFastNvlinksBytesPerS ? 2 : 1);
  if (wire == old_wire) return;
  const double scale = old_wire > 0 ? wire / old_wire : 1;
  node.nvlink_bytes_per_s = old_wire > 0 ? scale * node.nvlink_bytes_per_s : kShareOfWire * wire;
  node.connection.collective_bytes_per_s *= scale;
  node.switch_reduction_bytes_per_s *= scale;
  node.nvlink_wire_bytes_per_s = wire;
  calibration.notes.push_back(
      fmt::format("A GPU's {} NVLinks carry {}.", links, format_bytes_per_s(wire)));
}

void adopt_pcie_tree(const NodeShape& shape, Calibration& calibration) {
  NodeSpec& node = calibration.topology.node;
  node.tree.gpus_per_switch = shape.gpus_per_switch;
  node.tree.gpus_per_socket = shape.gpus_per_socket;
  if (node.pcie_bytes_per_s == 0) {
    node.pcie_bytes_per_s = kShareOfWire * kPcie4BytesPerS;
    calibration.notes.emplace_back("The base has no node.pcie_rate, so PCIe 4.0 x16 is assumed.");
  }
  if (PcieTree(node).link_count() > 0) return;
  node.tree.switch_bytes_per_s = node.tree.socket_bytes_per_s = node.pcie_bytes_per_s;
  node.tree.root_all_to_all_bytes_per_s = kRootAllToAllBytesPerS;
  calibration.notes.emplace_back(
      "Links above the GPUs' own are assumed to be as fast as those, and root complexes to be slow "
      "in all-to-alls. The matrix does not show whether GPUs have peer-to-peer; if `nvidia-smi "
      "topo -p2p r` denies it, set node.peer_to_peer = false.");
}

}  // namespace

void adopt_node_shape(const NodeShape& shape, int gpus, Calibration& calibration) {
  Topology& topology = calibration.topology;
  NodeSpec& node = topology.node;
  const int nics = shape.nics * gpus / shape.gpus;
  if (nics > 0 && nics != topology.network.nics) {
    calibration.notes.push_back(fmt::format(
        "network.nics is {}, the NICs nearest to the GPUs, not the base's {}. The matrix does not "
        "show which of them are cabled.",
        nics, topology.network.nics));
    topology.network.nics = nics;
  }
  if (shape.gpus == 1) return;
  node.interconnect = shape.interconnect;
  calibration.notes.push_back(
      fmt::format("nvidia-smi shows {} GPUs{}, with node.interconnect = \"{}\".", shape.gpus,
                  gpus > shape.gpus ? fmt::format(", one tray of the rack's {}", gpus) : "",
                  interconnect_words()[static_cast<int>(shape.interconnect)]));
  if (shape.nvlinks > 0) adopt_nvlinks(shape.nvlinks, calibration);
  if (nvlink_joins_all(shape.interconnect)) {
    node.tree = {};
  } else {
    adopt_pcie_tree(shape, calibration);
  }
}

std::vector<Topology> link_shapes(const Topology& topology, TopologyPart part,
                                  const Measurements& measurements) {
  std::vector<Topology> shapes = {topology};
  const bool measured = std::ranges::any_of(measurements.transfers, [&](const auto& transfer) {
    return (transfer.nodes > 1) == (part == TopologyPart::kNetwork);
  });
  if (!measured || measurements.device.is_cpu) return shapes;
  if (part == TopologyPart::kNetwork) {
    TuningSpec& tuning = shapes.emplace_back(topology).network.tuning;
    tuning.enabled = !tuning.enabled;
    if (tuning.enabled && topology.network.nic_bytes_per_s > 0) {
      tuning.ll_bytes_per_s =
          std::min(tuning.ll_bytes_per_s, kLlShareOfLink * topology.network.nic_bytes_per_s);
    }
    return shapes;
  }
  const NodeSpec& node = topology.node;
  // Boards of four GPUs have no switch, unless they are part of a larger one.
  if (node.interconnect == Interconnect::kNvswitch && node.gpus == 4 && !measurements.node_shape) {
    shapes.emplace_back(topology).node.interconnect = Interconnect::kNvlinkMesh;
  }
  if (node.interconnect != Interconnect::kPcie || PcieTree(node).link_count() > 0) return shapes;
  for (int per_switch = 1; per_switch < node.gpus; per_switch *= 2) {
    if (node.tree.gpus_per_socket < node.gpus && node.tree.gpus_per_socket % per_switch != 0) break;
    if (node.tree.gpus_per_switch > 1 && per_switch != node.tree.gpus_per_switch) continue;
    PcieTreeSpec& tree = shapes.emplace_back(topology).node.tree;
    tree.gpus_per_switch = per_switch;
    tree.root_bytes_per_s = node.gpus * node.pcie_bytes_per_s;
  }
  return shapes;
}

}  // namespace attn2d
