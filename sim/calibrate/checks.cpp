#include "attn2d/sim/calibrate/checks.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <set>

#include "attn2d/sim/calibrate/machine/adoption.hpp"
#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/sim/cost/network.hpp"
#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/gpus.hpp"

namespace attn2d {
namespace {

/// Datasheets round, and so do logs.
constexpr double kHardwareTolerance = 1.1;
/// Of typical_miss(): past the first a part loses its label, and past the second the fit fails.
constexpr double kDoubtfulMiss = 0.25;
constexpr double kFailingMiss = 0.5;
/// A link that reaches less of its wire's rate gets a warning.
constexpr double kLeastShareOfWire = 0.4;

using Residuals = std::vector<const Residual*>;

/// The longer of predicted and measured over the shorter, less 1: the mean without the worst tenth.
double typical_miss(const Residuals& rows) {
  std::vector<double> misses;
  misses.reserve(rows.size());
  for (const Residual* row : rows) {
    misses.push_back(std::expm1(std::abs(std::log(row->predicted_s / row->measured_s))));
  }
  std::sort(misses.begin(), misses.end());
  misses.resize(misses.size() - misses.size() / 10);
  return std::accumulate(misses.begin(), misses.end(), 0.0) / static_cast<double>(misses.size());
}

/// The name of a measured GPU of another model than `name`'s, or nothing.
std::optional<std::string> other_gpu_than(const std::string& name,
                                          const Measurements& measurements) {
  const std::string model = gpu_model(name);
  for (const std::string& measured : measurements.gpu_names) {
    const std::string other = gpu_model(measured);
    if (!model.empty() && !other.empty() && other != model) return measured;
  }
  return std::nullopt;
}

/// The least that any algorithm must put through one NIC, or through one GPU's links.
double least_link_bytes(const TransferTiming& transfer, const Topology& topology) {
  const int per_node = transfer.gpus_per_node;
  if (transfer.nodes == 1) {
    const bool switch_may_sum = transfer.pattern == Pattern::kAllReduce &&
                                topology.node.interconnect == Interconnect::kNvswitch;
    const double bytes =
        transfer.bytes * (switch_may_sum ? 1 : bus_factor(transfer.pattern, per_node));
    if (topology.node.interconnect != Interconnect::kNvlinkMesh) return bytes;
    const int peers = transfer.pattern == Pattern::kRingShift ? 1 : per_node - 1;
    return bytes * (topology.node.gpus - 1) / peers;
  }
  if (transfer.pattern == Pattern::kRingShift) return transfer.bytes;
  const int nics = Network(topology, per_node, per_node).nic_of(per_node - 1) + 1;
  return transfer.bytes * bus_factor(transfer.pattern, transfer.nodes) *
         (transfer.pattern == Pattern::kAllToAll ? per_node : 1) / nics;
}

const WiredRate& limiting_link(const TransferTiming& transfer, const NodeSpec& node) {
  const auto& [nvlink, pcie, nic] = kWiredRates;
  if (transfer.nodes > 1) return nic;
  return node.interconnect == Interconnect::kPcie ? pcie : nvlink;
}

void check_wire(const WiredRate& link, const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  double& wire = *number_field(topology, link.wire_key).real;
  if (wire == 0) return;
  double fastest = 0;
  std::string group;
  for (const TransferTiming& transfer : measurements.transfers) {
    if (&limiting_link(transfer, topology.node) != &link) continue;
    const double rate = least_link_bytes(transfer, topology) / transfer.seconds;
    if (rate <= fastest) continue;
    fastest = rate;
    group = group_of(transfer);
  }
  if (fastest <= wire * kHardwareTolerance) return;
  const TopologyPart part = part_of_key(link.key);
  calibration.failures.push_back(fmt::format(
      "The rows of {} need {} = {} or more, but the base's wire carries {}. Likely cause: the base "
      "is of a slower machine, or has the wrong {}. Mend it, or choose another.",
      group, link.key, format_bytes_per_s(fastest), format_bytes_per_s(wire),
      part == TopologyPart::kNetwork ? "network.nics or node.gpus" : "node.interconnect"));
  set_provenance(topology, part, Provenance::kPoorFit);
  wire = 0;
}

class ProvenanceJudge {
 public:
  ProvenanceJudge(const Topology& base, const Measurements& measurements,
                  const CalibrationOptions& options, Calibration& calibration)
      : base_(base),
        measurements_(measurements),
        options_(options),
        calibration_(calibration),
        other_gpu_(other_gpu_than(base.gpu.name, measurements)) {}

  void judge() {
    Topology& topology = calibration_.topology;
    if (other_gpu_) {
      warn(
          fmt::format("The measurements are from {}, but the base describes {}. What they do not "
                      "determine, such as gpu.peak, is of the wrong GPU.",
                      quote(*other_gpu_), quote(base_.gpu.name)));
    }
    for (const TopologyPart part : kTopologyParts) set_provenance(topology, part, earned_by(part));
    topology.provenance =
        weakest_provenance(topology, parts_in_use(topology.nodes, topology.node.gpus));
    warn_of_slow_links();
    warn_of_missing_patterns();
  }

 private:
  void warn(std::string sentence) { calibration_.warnings.push_back(std::move(sentence)); }

  bool is_determined(std::string_view key) const {
    return calibration_.finding(key) == Finding::kDetermined;
  }

  bool main_rates_are_determined(TopologyPart part) const {
    if (part == TopologyPart::kKernels) {
      return is_determined("attention.forward.efficiency") &&
             is_determined("attention.backward.efficiency");
    }
    return std::ranges::any_of(calibration_.parameters, [&](const FittedParameter& parameter) {
      return part_of_key(parameter.key) == part && parameter.unit == Unit::kBytesPerS &&
             !parameter.key.ends_with("all_to_all_rate") && parameter.key != "network.ll_rate" &&
             is_determined(parameter.key);
    });
  }

  Provenance earned_by(TopologyPart part) {
    const bool beats_hardware = provenance_of(calibration_.topology, part) == Provenance::kPoorFit;
    if (beats_hardware || !fits_well(part)) return Provenance::kPoorFit;
    if (main_rates_are_determined(part)) return Provenance::kCalibrated;
    const bool of_another_machine = other_gpu_ ||
                                    (measurements_.device.is_cpu && base_.gpu.processors > 1) ||
                                    (part != TopologyPart::kKernels && options_.base_is_preset) ||
                                    (part == TopologyPart::kNode && measurements_.node_shape);
    const Provenance inherited = provenance_of(base_, part);
    return of_another_machine && inherited != Provenance::kPoorFit ? Provenance::kDatasheet
                                                                   : inherited;
  }

  bool fits_well(TopologyPart part) {
    if (std::ranges::count(calibration_.only_small_sizes, part) > 0) {
      warn(fmt::format(
          "The messages are too small to show the rate of the {}, which stays the base's. Measure "
          "until the rate levels off, as with nccl-tests' -e 8G.",
          part == TopologyPart::kNode ? "node's links" : "network"));
      return true;
    }
    Residuals rows;
    std::map<std::string, Residuals> groups;
    for (const Residual& row : calibration_.residuals) {
      if (std::ranges::count(row.parts, part) == 0) continue;
      rows.push_back(&row);
      groups[row.group].push_back(&row);
    }
    if (rows.empty()) return true;
    const auto worst = std::ranges::max_element(
        groups, {}, [](const auto& group) { return typical_miss(group.second); });
    const double miss = typical_miss(rows);
    const double worst_miss = typical_miss(worst->second);
    if (miss <= kDoubtfulMiss) {
      if (worst_miss > kFailingMiss) {
        warn(
            fmt::format("The fit misses the rows of {} by {:.0f}%, so do not rely on it for those.",
                        worst->first, 100 * worst_miss));
      }
      return true;
    }
    (miss > kFailingMiss ? calibration_.failures : calibration_.warnings)
        .push_back(
            fmt::format("The fit of the {} is poor: it misses by {:.0f}%, and most in the rows "
                        "of {}. Likely cause: {}.",
                        name_of(part), 100 * miss, worst->first, likely_cause(part, rows)));
    return false;
  }

  std::string likely_cause(TopologyPart part, const Residuals& rows) const {
    for (const std::string& name : measurements_.gpu_names) {
      if (const auto other = other_gpu_than(name, measurements_)) {
        return fmt::format("the files are from different clusters, with {} and {}", quote(name),
                           quote(*other));
      }
    }
    std::map<std::string, double> first_times;
    for (const Residual* row : rows) {
      const std::string label = fmt::format("{}, {}", row->group, row->detail);
      const double first_s = first_times.try_emplace(label, row->measured_s).first->second;
      if (std::max(first_s, row->measured_s) > 2 * std::min(first_s, row->measured_s)) {
        return fmt::format(
            "the files are from different clusters or settings; {} took both {} and {}", label,
            format_seconds(first_s), format_seconds(row->measured_s));
      }
    }
    if (other_gpu_) return "the base is of another machine";
    if (part == TopologyPart::kKernels) return "the machine was busy, or throttled";
    return fmt::format(
        "the base has the wrong shape ({}), the files are from different clusters, or "
        "the machine was busy",
        part == TopologyPart::kNode ? "node.interconnect" : "network.nics, network.fabric");
  }

  void warn_of_slow_links() {
    for (const WiredRate& link : kWiredRates) {
      const double rate = number_field(calibration_.topology, link.key).value();
      const double wire = number_field(calibration_.topology, link.wire_key).value();
      if (!is_determined(link.key) || rate >= kLeastShareOfWire * wire) continue;
      warn(
          fmt::format("{} is {}, on a wire that carries {}. Either the base is of another machine, "
                      "or NCCL took a slower path, such as TCP; NCCL_DEBUG=INFO shows which.",
                      link.key, format_bytes_per_s(rate), format_bytes_per_s(wire)));
    }
  }

  /// Rings depend on sends and their rivals on collectives, so a comparison needs both.
  void warn_of_missing_patterns() {
    std::set<Pattern> timed;
    for (const TransferTiming& transfer : measurements_.transfers) {
      if (transfer.nodes > 1) timed.insert(transfer.pattern);
    }
    if (timed.empty()) return;
    if (timed.erase(Pattern::kRingShift) == 0) {
      warn(
          "No send between nodes was timed, so network.send_rate, which limits every ring, is the "
          "base's. Add a log of sendrecv_perf.");
    }
    timed.erase(Pattern::kAllToAll);
    if (timed.empty()) {
      warn(
          "No all-gather, reduce-scatter or all-reduce between nodes was timed, so their rate is a "
          "guess. Add a log of all_gather_perf.");
    }
  }

  const Topology& base_;
  const Measurements& measurements_;
  const CalibrationOptions& options_;
  Calibration& calibration_;
  std::optional<std::string> other_gpu_;
};

}  // namespace

void check_against_hardware(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  // Until award_provenance(), a label only marks a failure.
  for (const TopologyPart part : kTopologyParts)
    set_provenance(topology, part, Provenance::kDatasheet);
  for (const WiredRate& link : kWiredRates) check_wire(link, measurements, calibration);

  const double fastest = fastest_flops_per_s(measurements);
  if (fastest <= topology.gpu.peak_flops_per_s * kHardwareTolerance) return;
  calibration.failures.push_back(
      fmt::format("A kernel reached {}, but the base's gpu.peak is {}. Likely cause: the base is "
                  "of a slower GPU.",
                  format_flops_per_s(fastest), format_flops_per_s(topology.gpu.peak_flops_per_s)));
  set_provenance(topology, TopologyPart::kKernels, Provenance::kPoorFit);
}

void award_provenance(const Topology& base, const Measurements& measurements,
                      const CalibrationOptions& options, Calibration& calibration) {
  ProvenanceJudge(base, measurements, options, calibration).judge();
}

}  // namespace attn2d
