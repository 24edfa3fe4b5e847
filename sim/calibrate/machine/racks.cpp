#include "attn2d/sim/calibrate/machine/racks.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <tuple>

#include "attn2d/sim/calibrate/pattern_time.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/gpus.hpp"

namespace attn2d {
namespace {

constexpr int kGpusInTray = 4;
/// Smaller messages take about as long over NVLink as over the network.
constexpr double kLeastTellingBytes = 32 << 20;

/// Nodes, and the GPUs that a job has on each.
using NodesOfJob = std::pair<int, int>;

NodesOfJob placement_of(const TransferTiming& transfer) {
  return {transfer.nodes, transfer.gpus_per_node};
}

double seconds_on(const NodesOfJob& placement, const TransferTiming& transfer,
                  const Topology& topology) {
  const Network network(topology, placement.first * placement.second, placement.second);
  return PatternTimer(network, transfer.pattern).seconds(network, transfer.bytes);
}

class RackPlacer {
 public:
  RackPlacer(const Measurements& measurements, Calibration& calibration)
      : calibration_(calibration),
        tray_gpus_(measurements.node_shape ? measurements.node_shape->gpus : kGpusInTray) {
    for (const TransferTiming& row : measurements.transfers) {
      TransferTiming& largest = largest_rows_[placement_of(row)];
      if (row.bytes > largest.bytes) largest = row;
    }
  }

  NodesOfJob in_racks(const NodesOfJob& hosts) {
    const auto [known, is_new] = placements_.try_emplace(hosts, hosts);
    if (is_new && hosts.first > 1 && hosts.second <= kMostGpusInHost) known->second = place(hosts);
    return known->second;
  }

 private:
  /// In as few racks as hold them, evenly.
  NodesOfJob place(const NodesOfJob& hosts) {
    const int trays = calibration_.topology.node.gpus / std::max(tray_gpus_, hosts.second);
    const int racks = divide_up(hosts.first, trays);
    const NodesOfJob packed(racks, divide_up(hosts.first * hosts.second, racks));
    const bool apart = went_over_network(hosts, packed);
    calibration_.notes.push_back(
        fmt::format("The {} hosts of {} {}.", hosts.first, counted(hosts.second, "GPU"),
                    apart ? "are as slow as the network, so they are taken to share no NVLink"
                          : "are taken to be in " + counted(racks, "NVLink domain")));
    return apart ? hosts : packed;
  }

  /// No log says whether its hosts shared a rack. The two paths differ several times in speed.
  bool went_over_network(const NodesOfJob& hosts, const NodesOfJob& packed) {
    const Topology& topology = calibration_.topology;
    const TransferTiming& row = largest_rows_[hosts];
    if (row.bytes < kLeastTellingBytes || topology.network.nic_bytes_per_s == 0) return false;
    const double apart_s = seconds_on(hosts, row, topology);
    const double packed_s = seconds_on(packed, row, topology);
    return apart_s > 2 * packed_s && row.seconds > std::sqrt(apart_s * packed_s);
  }

  Calibration& calibration_;
  int tray_gpus_;
  std::map<NodesOfJob, TransferTiming> largest_rows_;
  std::map<NodesOfJob, NodesOfJob> placements_;
};

}  // namespace

bool is_tray_of(const NodeShape& host, const NodeSpec& node) {
  return is_rack(node) && host.gpus <= kGpusInTray &&
         (host.gpus == 1 || host.interconnect == Interconnect::kNvswitch);
}

Measurements counted_in_racks(Measurements measurements, Calibration& calibration) {
  const NodeSpec& node = calibration.topology.node;
  const std::optional<NodeShape>& host = measurements.node_shape;
  if (measurements.device.is_cpu || !(host ? is_tray_of(*host, node) : is_rack(node))) {
    return measurements;
  }
  RackPlacer placer(measurements, calibration);
  const auto move = [&](TransferTiming& row) {
    std::tie(row.nodes, row.gpus_per_node) = placer.in_racks(placement_of(row));
  };
  std::ranges::for_each(measurements.transfers, move);
  for (auto& family : measurements.by_kernels) {
    for (OverlapTiming& overlap : family.second.overlaps) move(overlap.transfer);
    for (RunTiming& run : family.second.runs) {
      int& per_node = run.workload.ranks_per_node;
      per_node = placer.in_racks({divide_up(run.workload.ranks, per_node), per_node}).second;
    }
  }
  return measurements;
}

}  // namespace attn2d
