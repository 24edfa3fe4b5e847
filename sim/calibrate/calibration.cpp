#include "attn2d/sim/calibrate/calibration.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <map>

#include "attn2d/sim/calibrate/adoption.hpp"
#include "attn2d/sim/calibrate/checks.hpp"
#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/writer.hpp"

namespace attn2d {
namespace {

using Keys = std::vector<std::string>;

/// A fit looks at no more rows than this, evenly spread; residuals cover all of them.
constexpr std::size_t kMaxFittedRows = 600;
/// Kernels that take this many times as long as the base's get a warning.
constexpr double kNotableSlowdown = 1.25;

// In each list the plainest explanation comes first.

Keys memory_keys() { return {"gpu.memory_rate", "gpu.launch", "attention.merge_passes"}; }

Keys kernel_keys() {
  Keys keys;
  for (const char* key : {"efficiency", "row_overhead", "softmax_share", "setup"}) {
    keys.push_back(fmt::format("attention.forward.{}", key));
    keys.push_back(fmt::format("attention.backward.{}", key));
  }
  return keys;
}

Keys node_link_keys(const NodeSpec& node) {
  if (node.gpus == 1) return {};
  Keys keys;
  if (node.interconnect != Interconnect::kPcie) keys.emplace_back("node.nvlink_rate");
  if (node.interconnect != Interconnect::kNvswitch) keys.emplace_back("node.pcie_rate");
  keys.insert(keys.end(), {"node.latency", "node.step_latency", "node.channel_rate", "node.fill",
                           "node.fill_size", "node.collective_rate", "node.send_rate"});
  if (node.interconnect == Interconnect::kNvswitch && node.switch_reduction_bytes_per_s > 0) {
    keys.emplace_back("node.switch_reduction_rate");
  }
  return keys;
}

Keys network_link_keys(const NetworkSpec& network) {
  if (network.nic_bytes_per_s == 0) return {};
  Keys keys = {"network.rate",      "network.latency",          "network.step_latency",
               "network.send_rate", "network.collective_rate",  "network.fill",
               "network.fill_size", "network.crowded_send_rate"};
  if (network.nics > 1) keys.emplace_back("network.node_collective_rate");
  return keys;
}

/// No fit passes a wire's rate, unless the measurements show that the base has the wrong wire.
double fastest_rate(const NumberField& field, Topology& topology) {
  for (const WiredRate& rate : kWiredRates) {
    const double wire = field.key == rate.key ? number_field(topology, rate.wire_key).value() : 0;
    if (wire > 0) return std::max(wire, field.value());
  }
  return 1e14;
}

Unknown unknown_for(const NumberField& field, Topology& topology) {
  Topology defaults;
  Unknown unknown{field.value(), number_field(defaults, field.key).value(), field.least,
                  field.most};
  if (unknown.neutral < field.least) unknown.neutral = unknown.base;
  if (field.unit == Unit::kSeconds) unknown.least = 1e-7;
  if (field.unit == Unit::kBytesPerS) unknown.most = fastest_rate(field, topology);
  if (field.unit == Unit::kBytes) {
    unknown.least = 1e4;
    unknown.most = 1e8;
  }
  if (unknown.least == 0) unknown.least = 1e-3;
  return unknown;
}

std::vector<Estimate> fit_fields(const std::vector<NumberField>& fields,
                                 const Observations& observations, Topology& topology) {
  std::vector<Unknown> unknowns;
  std::vector<Estimate> untouched;
  for (const NumberField& field : fields) {
    unknowns.push_back(unknown_for(field, topology));
    untouched.push_back({field.value()});
  }
  if (observations.empty() || fields.empty()) return untouched;
  const std::size_t rows = std::min(observations.size(), kMaxFittedRows);
  return robust_fit(unknowns, [&](const std::vector<double>& values) {
    for (std::size_t i = 0; i < fields.size(); ++i) *fields[i].real = values[i];
    std::vector<double> residuals(rows);
    for (std::size_t row = 0; row < rows; ++row) {
      const Observation& observation = observations[row * observations.size() / rows];
      residuals[row] = std::log(observation.predict_s(topology) / observation.measured_s);
    }
    return residuals;
  });
}

void fit_keys(const Keys& keys, const Observations& observations, Calibration& calibration) {
  std::vector<NumberField> fields;
  std::vector<double> bases;
  for (const std::string& key : keys) {
    fields.push_back(number_field(calibration.topology, key));
    bases.push_back(fields.back().value());
  }
  const std::vector<Estimate> estimates = fit_fields(fields, observations, calibration.topology);
  for (std::size_t i = 0; i < fields.size(); ++i) {
    *fields[i].real = estimates[i].value;
    std::erase_if(calibration.parameters,
                  [&](const FittedParameter& earlier) { return earlier.key == keys[i]; });
    calibration.parameters.push_back({keys[i], fields[i].unit, bases[i], estimates[i]});
  }
}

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
  Calibrator(const Topology& base, const Measurements& measurements,
             const CalibrationOptions& options)
      : base_(base), measurements_(measurements), options_(options) {
    result_.topology = base;
    result_.warnings = measurements.warnings;
  }

  Calibration run() {
    Topology& topology = result_.topology;
    adopt_machine(measurements_, result_);
    check_against_hardware(measurements_, result_);
    const std::optional<std::string> kernels = choose_kernels(base_, measurements_, options_);
    const KernelFamilyTimings timings =
        kernels ? measurements_.by_kernels.at(*kernels) : KernelFamilyTimings();

    fit(memory_keys(), observe_memory(timings.memory_passes), {TopologyPart::kKernels});
    fit({"gpu.gemm_efficiency"}, observe_gemms(measurements_.gemms), {TopologyPart::kKernels});
    fit(kernel_keys(), observe_attention(timings.attention, topology), {TopologyPart::kKernels});
    GpuSpec staging = topology.gpu;
    for (const auto& [name, others] : measurements_.by_kernels) {
      if (name != kernels && !others.empty()) staging = set_aside(name, others);
    }
    fit_links(TopologyPart::kNode, node_link_keys(topology.node), staging);
    fit_links(TopologyPart::kNetwork, network_link_keys(topology.network), staging);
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
    evidence_.push_back({observations, parts});
  }

  /// An all-to-all can be slow for reasons of its own, so it is fitted last, and to no cap but its
  /// own. The other collectives do not depend on the caps of sends.
  void fit_links(TopologyPart part, const Keys& keys, const GpuSpec& staging) {
    if (keys.empty()) return;
    std::vector<TransferTiming> all_to_alls, others;
    for (const TransferTiming& transfer : measurements_.transfers) {
      if ((transfer.nodes > 1) != (part == TopologyPart::kNetwork)) continue;
      (transfer.pattern == Pattern::kAllToAll ? all_to_alls : others).push_back(transfer);
    }
    fit(keys, observe_transfers(others, result_.topology, staging), {part});
    if (part == TopologyPart::kNetwork) drop_cap_at_link_rate(keys, evidence_.back().observations);

    const Observations rows = observe_transfers(all_to_alls, result_.topology, staging);
    Keys own = {fmt::format("{}.all_to_all_rate", name_of(part)),
                fmt::format("{}.peer_latency", name_of(part))};
    Keys open = others.empty() ? keys : Keys();
    std::erase_if(open, [](const std::string& key) { return key.ends_with("send_rate"); });
    std::ranges::copy_if(open, std::back_inserter(own),
                         [](const std::string& key) { return !key.ends_with("rate"); });
    fit(own, rows, {part});
    // Alone, and no slower than the base allows, they do speak of the links.
    if (result_.finding(own.front()) == Finding::kUndetermined) fit_keys(open, rows, result_);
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
    network = base_.network;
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
    fit_keys(memory_keys(), observe_memory(timings.memory_passes), aside);
    return aside.topology.gpu;
  }

  void name_kernels(const std::string& name, const KernelFamilyTimings& timings) {
    const Keys efficiencies = {"attention.forward.efficiency", "attention.backward.efficiency"};
    if (left_open(efficiencies, result_).size() == efficiencies.size()) return;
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
  return Calibrator(base, measurements, options).run();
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
