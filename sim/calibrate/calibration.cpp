#include "attn2d/sim/calibrate/calibration.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <map>
#include <span>
#include <tuple>

#include "attn2d/sim/calibrate/checks.hpp"
#include "attn2d/sim/calibrate/keys.hpp"
#include "attn2d/sim/calibrate/machine/adoption.hpp"
#include "attn2d/sim/calibrate/machine/link_shapes.hpp"
#include "attn2d/sim/calibrate/machine/named_gpu.hpp"
#include "attn2d/sim/calibrate/machine/racks.hpp"
#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/sim/calibrate/sizes.hpp"
#include "attn2d/sim/cost/pcie_tree.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/kernels.hpp"
#include "attn2d/topologies/writer.hpp"

namespace attn2d {
namespace {

/// Kernels that take this many times as long as the base's get a warning.
constexpr double kNotableSlowdown = 1.25;
constexpr double kMostLlBytes = 4 << 20;

/// Those of `keys` that no fit has determined.
Keys left_open(Keys keys, const Calibration& calibration) {
  std::erase_if(keys, [&](const std::string& key) {
    return calibration.finding(key) != Finding::kUndetermined;
  });
  return keys;
}

/// The geometric mean of measured over predicted.
double measured_over_predicted(const Observations& observations, const Topology& topology) {
  double sum = 0;
  for (const Observation& row : observations)
    sum += std::log(row.measured_s / row.predict_s(topology));
  return std::exp(sum / static_cast<double>(observations.size()));
}

class Calibrator {
 public:
  Calibrator(const Calibration& start, const Measurements& measurements,
             const CalibrationOptions& options)
      : base_(start.topology), measurements_(measurements), options_(options), result_(start) {}

  Calibration run() {
    Topology& topology = result_.topology;
    adopt_machine(measurements_, result_);
    if (options_.base_is_guess) topology.network.wire_bytes_per_s = 0;
    check_against_hardware(measurements_, result_);
    const std::optional<std::string> kernels = choose_kernels(base_, measurements_, options_);
    const KernelFamilyTimings timings =
        kernels ? measurements_.by_kernels.at(*kernels) : KernelFamilyTimings();

    fit(memory_keys(timings.memory_passes), observe_memory(timings.memory_passes),
        {TopologyPart::kKernels});
    fit({"gpu.gemm_efficiency"}, observe_gemms(measurements_.gemms), {TopologyPart::kKernels});
    fit(kernel_keys(), observe_attention(timings.attention, topology), {TopologyPart::kKernels});
    GpuSpec staging = topology.gpu;
    for (const auto& [name, others] : measurements_.by_kernels) {
      if (name != kernels && !others.empty()) staging = set_aside(name, others);
    }
    fit_best_shape(TopologyPart::kNode, staging);
    fit_best_shape(TopologyPart::kNetwork, staging);
    fit({"gpu.overlap_slowdown", "node.overlap_slowdown", "network.overlap_slowdown"},
        observe_overlaps(timings.overlaps, topology), {TopologyPart::kKernels});
    if (!timings.runs.empty()) fit_runs(observe_runs(timings.runs));
    if (kernels) name_kernels(*kernels, timings);

    for (const Evidence& evidence : evidence_) {
      for (const Observation& row : evidence.observations) {
        result_.residuals.push_back(
            {row.group, row.detail, row.measured_s, row.predict_s(topology), evidence.parts});
      }
    }
    award_provenance(base_, measurements_, options_, result_);
    return std::move(result_);
  }

 private:
  struct Evidence {
    Observations observations;
    TopologyParts parts;
  };

  void fit(const Keys& keys, const Observations& observations, const TopologyParts& parts) {
    fit_keys(keys, observations, result_);
    const bool said_nothing =
        left_open(keys, result_) == keys && rows_at_full_rate(observations).empty();
    evidence_.push_back({observations, said_nothing ? TopologyParts() : parts});
  }

  /// The base's own shape stays unless another fits clearly better.
  void fit_best_shape(TopologyPart part, const GpuSpec& staging) {
    constexpr double kClearShare = 0.6;
    constexpr double kNoiseMiss = 0.01;
    const Calibration before = result_;
    const std::vector<Evidence> earlier = evidence_;
    std::pair best(before, earlier);
    double miss_to_beat = kUnlimited;
    for (const Topology& shape : link_shapes(before.topology, part, measurements_)) {
      result_ = before;
      result_.topology = shape;
      evidence_ = earlier;
      fit_links(part, link_keys(shape, part), staging);
      const double miss = mean_miss(std::span(evidence_).subspan(earlier.size()));
      if (miss >= miss_to_beat) continue;
      best = {result_, evidence_};
      miss_to_beat = kClearShare * miss - kNoiseMiss;
      if (miss_to_beat < kNoiseMiss) break;
    }
    std::tie(result_, evidence_) = std::move(best);
    note_other_shape(before.topology);
  }

  double mean_miss(std::span<const Evidence> evidence) const {
    double sum = 0, rows = 0;
    for (const Evidence& part : evidence) {
      for (const Observation& row : part.observations) {
        sum += std::abs(std::log(row.predict_s(result_.topology) / row.measured_s));
        ++rows;
      }
    }
    return sum / std::max(rows, 1.0);
  }

  void note_other_shape(const Topology& before) {
    const Topology& after = result_.topology;
    if (after.network.tuning.enabled != before.network.tuning.enabled) {
      result_.notes.push_back(fmt::format("The logs fit better with network.nccl_tuning = {}.",
                                          after.network.tuning.enabled));
    }
    if (after.node.interconnect != before.node.interconnect) {
      result_.notes.emplace_back("The logs fit better with node.interconnect = \"nvlink-mesh\".");
    }
    if (PcieTree(after.node).link_count() > PcieTree(before.node).link_count()) {
      result_.notes.push_back(fmt::format(
          "The logs fit better with a PCIe tree, and node.gpus_per_switch = {}. Add the output of "
          "nvidia-smi topo -m to give its true shape.",
          after.node.tree.gpus_per_switch));
    }
  }

  /// An all-to-all can be slow for reasons of its own, so it is fitted last, and to no cap but its
  /// own. The other collectives do not depend on the caps of sends.
  void fit_links(TopologyPart part, Keys keys, const GpuSpec& staging) {
    if (keys.empty()) return;
    std::vector<TransferTiming> all_to_alls, others;
    for (const TransferTiming& transfer : measurements_.transfers) {
      if ((transfer.nodes > 1) != (part == TopologyPart::kNetwork)) continue;
      (transfer.pattern == Pattern::kAllToAll ? all_to_alls : others).push_back(transfer);
    }
    // NCCL takes LL for small messages only; with none to hold it, it would explain large ones.
    if (std::ranges::all_of(others, [](const auto& row) { return row.bytes > kMostLlBytes; })) {
      std::erase_if(keys, [](const std::string& key) { return key.starts_with("network.ll_"); });
    }
    Observations all = observe_transfers(others, result_.topology, staging);
    const Keys first = shows_collective_rate(others, staging)
                           ? keys
                           : keys_for_sends_alone(keys, rows_at_full_rate(all), result_.topology);
    fit_keys(keys, {}, result_);  // lists those that are left out too
    fit(first, all, {part});
    fit_caps_alone_if_tied(first, all);
    if (part == TopologyPart::kNetwork) drop_cap_at_link_rate(first, all);

    const Observations rows = observe_transfers(all_to_alls, result_.topology, staging);
    Keys own = {fmt::format("{}.all_to_all_rate", name_of(part)),
                fmt::format("{}.peer_latency", name_of(part))};
    if (part == TopologyPart::kNode && PcieTree(result_.topology.node).link_count() > 0) {
      own.insert(own.begin(), "node.root_all_to_all_rate");
    }
    Keys open = others.empty() ? keys : Keys();
    std::erase_if(open, [](const std::string& key) { return key.ends_with("send_rate"); });
    std::ranges::copy_if(open, std::back_inserter(own),
                         [](const std::string& key) { return !key.ends_with("rate"); });
    fit(own, rows, {part});
    // Alone, and no slower than the base allows, they do speak of the links.
    if (result_.finding(fmt::format("{}.all_to_all_rate", name_of(part))) ==
        Finding::kUndetermined) {
      fit_keys(open, rows, result_);
    }
    all.insert(all.end(), rows.begin(), rows.end());
    if (part == TopologyPart::kNetwork && !others.empty() && outrun_the_links(rows)) {
      keys.insert(keys.end(), own.begin(), own.end());
      move_rate_to_cap();
      fit_keys(keys, all, result_);
    }
    lower_link_to_collectives(part, all, result_);
    if (!all.empty() && rows_at_full_rate(all).empty()) result_.only_small_sizes.push_back(part);
  }

  bool shows_collective_rate(std::vector<TransferTiming> rows, const GpuSpec& staging) const {
    std::erase_if(rows, [](const auto& row) { return row.pattern == Pattern::kRingShift; });
    return !rows_at_full_rate(observe_transfers(rows, result_.topology, staging)).empty();
  }

  /// Where a link and a cap at its rate both limit the rows, each makes the other look vague.
  void fit_caps_alone_if_tied(Keys keys, const Observations& observations) {
    const auto is_found_rate = [&](const std::string& key) {
      return key.ends_with("rate") && key != "network.ll_rate" &&
             result_.finding(key) != Finding::kUndetermined;
    };
    if (std::ranges::any_of(keys, is_found_rate) || rows_at_full_rate(observations).empty()) return;
    for (const WiredRate& link : kWiredRates) std::erase(keys, link.key);
    fit_keys(keys, observations, result_);
  }

  /// Then what looked like the links' rate was a cap on the other collectives.
  bool outrun_the_links(const Observations& all_to_alls) const {
    constexpr double kClearlyFaster = 0.8;
    if (all_to_alls.empty()) return false;
    const Observation& longest =
        *std::ranges::max_element(all_to_alls, {}, &Observation::measured_s);
    return longest.measured_s < kClearlyFaster * longest.predict_s(result_.topology);
  }

  void move_rate_to_cap() {
    NetworkSpec& network = result_.topology.network;
    double& cap = network.connection.collective_bytes_per_s;
    cap = std::min(cap, network.nic_bytes_per_s);
    network.nic_bytes_per_s = std::max(network.nic_bytes_per_s, base_.network.nic_bytes_per_s);
  }

  /// Such a cap cannot be told from the link, yet it would bring on the slowdown of capped sends.
  void drop_cap_at_link_rate(Keys keys, const Observations& observations) {
    constexpr double kLeastShareOfLink = 0.95;
    NetworkSpec& network = result_.topology.network;
    double& cap = network.connection.send_bytes_per_s;
    if (std::isfinite(base_.network.connection.send_bytes_per_s) || std::isinf(cap) ||
        cap < kLeastShareOfLink * network.nic_bytes_per_s) {
      return;
    }
    for (const FittedParameter& parameter : result_.parameters) {
      if (std::ranges::count(keys, parameter.key) == 0) continue;
      *number_field(result_.topology, parameter.key).real = parameter.base;
    }
    fit_keys({"network.send_rate"}, {}, result_);
    std::erase(keys, "network.send_rate");
    fit_keys(keys, observations, result_);
  }

  /// Links come first: a base is more often right about the GPU than about the network.
  void fit_runs(const Observations& runs) {
    Keys keys = left_open({"network.rate", "node.pcie_rate", "node.nvlink_rate",
                           "attention.backward.efficiency", "attention.forward.efficiency"},
                          result_);
    std::erase_if(keys, [&](const std::string& key) {
      return std::ranges::count(result_.parameters, key, &FittedParameter::key) == 0;
    });
    fit(keys, runs, {});
    for (const std::string& key : keys) {
      if (result_.finding(key) == Finding::kUndetermined) continue;
      evidence_.back().parts.push_back(part_of_key(key));
    }
  }

  /// Reports kernels that are not taken. Returns a GPU with their memory rate, at which their
  /// record's staging copies ran.
  GpuSpec set_aside(const std::string& name, const KernelFamilyTimings& timings) {
    const Observations attention = observe_attention(timings.attention, result_.topology);
    const std::string comparison =
        attention.empty()
            ? ""
            : fmt::format(", whose attention took {:.2g} times as long as the topology's",
                          measured_over_predicted(attention, result_.topology));
    result_.warnings.push_back(fmt::format(
        "Nothing is fitted to the kernels {}{}, nor to runs that used them. {}", quote(name),
        comparison,
        options_.take_kernels
            ? "--take-kernels chose others."
            : "They are not known to be what training runs. To predict them, add --take-kernels."));
    evidence_.push_back({attention, {}});
    evidence_.push_back({observe_runs(timings.runs), {}});

    Calibration aside;
    aside.topology = result_.topology;
    fit_keys(memory_keys(timings.memory_passes), observe_memory(timings.memory_passes), aside);
    return aside.topology.gpu;
  }

  void name_kernels(const std::string& name, const KernelFamilyTimings& timings) {
    const Keys efficiencies = {"attention.forward.efficiency", "attention.backward.efficiency"};
    if (left_open(efficiencies, result_).size() == efficiencies.size()) return;
    Topology with_base_kernels = base_;
    keep_default_kernels(with_base_kernels);
    if (!measurements_.device.is_cpu)
      result_.topology.other_kernels = with_base_kernels.other_kernels;
    // A preset's host is PyTorch, which attn2drun does without.
    if (name.starts_with("attn2d-")) {
      result_.topology.host.issue_at_no_cost();
      result_.topology.attention.staging_passes = 1;
    }
    result_.topology.attention.kernels = name;
    result_.topology.attention.calls = timings.calls;
    if (measurements_.device.is_cpu || timings.attention.empty()) return;
    const double slowdown =
        measured_over_predicted(observe_attention(timings.attention, base_), base_);
    (slowdown > kNotableSlowdown ? result_.warnings : result_.notes)
        .push_back(fmt::format("The kernels {} replace the base's. They take {:.2g} times as long.",
                               quote(name), slowdown));
  }

  const Topology& base_;
  const Measurements& measurements_;
  const CalibrationOptions& options_;
  Calibration result_;
  std::vector<Evidence> evidence_;
};

}  // namespace

Finding Calibration::finding(std::string_view key) const {
  const auto found = std::ranges::find(parameters, key, &FittedParameter::key);
  return found == parameters.end() ? Finding::kUndetermined : found->estimate.finding;
}

Calibration calibrate(const Topology& base, const Measurements& measurements,
                      const CalibrationOptions& options) {
  Calibration start{.topology = base, .warnings = measurements.warnings};
  adopt_named_gpu(measurements, start);
  const Measurements placed = counted_in_racks(measurements, start);
  return Calibrator(start, placed, options).run();
}

std::string to_toml(const Calibration& calibration) {
  std::map<std::string, std::string> remarks;
  for (const FittedParameter& parameter : calibration.parameters) {
    remarks[parameter.key] = name_of(parameter.estimate.finding);
  }
  return to_toml(calibration.topology, remarks);
}

const char* name_of(Finding finding) {
  if (finding == Finding::kDetermined) return "fitted";
  return finding == Finding::kLoose ? "loosely fitted" : "not determined";
}

}  // namespace attn2d
