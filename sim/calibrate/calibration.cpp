#include "attn2d/sim/calibrate/calibration.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/topologies/writer.hpp"

namespace attn2d {
namespace {

using Keys = std::vector<std::string>;

/// A fit looks at no more rows than this, evenly spread; residuals cover all of them.
constexpr std::size_t kMaxFittedRows = 600;
/// For a link that the base lacks and the measurements cross. The fit replaces it.
constexpr double kPlaceholderBytesPerS = 1e9;

double fastest_flops_per_s(const Measurements& measurements) {
  double fastest = 0;
  for (const GemmTiming& gemm : measurements.gemms) {
    fastest = std::max(fastest, 2 * gemm.m * gemm.n * gemm.k / gemm.seconds);
  }
  for (const KernelTiming& kernel : measurements.kernels) {
    const Workload& workload = kernel.workload;
    const double pairs =
        static_cast<double>(count_visible_pairs(workload.mask, TokenSet::range({0, kernel.queries}),
                                                TokenSet::range({0, kernel.keys}))) *
        workload.batch * workload.heads;
    fastest =
        std::max(fastest, attention_flops(workload, kernel.passes[0], pairs) / kernel.seconds);
  }
  return fastest;
}

/// A CPU has no datasheet peak here, and none of a GPU's waves.
void adopt_cpu(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  if (topology.gpu.processors > 1) {
    GpuSpec plain;
    plain.peak_flops_per_s = topology.gpu.peak_flops_per_s;
    topology.gpu = plain;
    topology.attention = {};
    topology.node.connection = topology.network.connection = {};
    topology.node.channel_bytes_per_s = topology.network.crowded_send_bytes_per_s = kUnlimited;
    topology.node.switch_reduction_bytes_per_s = 0;
    calibration.notes.emplace_back("The records are from a CPU, so the base's GPU is dropped.");
  }
  const double fastest = fastest_flops_per_s(measurements);
  if (fastest > 0) {
    topology.gpu.peak_flops_per_s = std::max(fastest, number_field(topology, "gpu.peak").least);
    calibration.notes.emplace_back("gpu.peak is the fastest kernel that was measured.");
  }
}

/// Takes over the device, and makes room for every rank that was measured.
void adopt_machine(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  const MeasuredDevice& device = measurements.device;
  if (device.is_cpu) adopt_cpu(measurements, calibration);
  if (!device.name.empty()) topology.gpu.name = device.name;
  if (device.memory_bytes > std::max(topology.gpu.reserved_bytes * 2, 1e6)) {
    topology.gpu.memory_bytes = device.memory_bytes;
  }

  int gpus = std::max(device.gpus_per_node, device.is_cpu ? 1 : topology.node.gpus);
  int nodes = 1;
  for (const TransferTiming& transfer : measurements.transfers) {
    gpus = std::max(gpus, transfer.gpus_per_node);
    nodes = std::max(nodes, transfer.nodes);
  }
  for (const RunTiming& run : measurements.runs) {
    nodes = std::max(nodes, (run.workload.ranks + gpus - 1) / gpus);
  }
  if (gpus != topology.node.gpus) {
    calibration.notes.push_back(
        fmt::format("node.gpus is {}, as measured, not the base's {}.", gpus, topology.node.gpus));
  }
  topology.node.gpus = gpus;
  topology.network.nics = std::min(topology.network.nics, gpus);
  topology.nodes = std::min(std::max(topology.nodes, nodes), kMaxTopologyGpus / gpus);

  const auto need = [](bool crossed, double& bytes_per_s) {
    if (crossed && bytes_per_s == 0) bytes_per_s = kPlaceholderBytesPerS;
  };
  const Interconnect interconnect = topology.node.interconnect;
  need(gpus > 1 && interconnect != Interconnect::kPcie, topology.node.nvlink_bytes_per_s);
  need(gpus > 1 && interconnect != Interconnect::kNvswitch, topology.node.pcie_bytes_per_s);
  need(nodes > 1, topology.network.nic_bytes_per_s);
}

// In each list the plainest explanation comes first.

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
  if (node.switch_reduction_bytes_per_s > 0) keys.emplace_back("node.switch_reduction_rate");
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

Unknown unknown_for(const NumberField& field) {
  Topology defaults;
  Unknown unknown{field.value(), number_field(defaults, field.key).value(), field.least,
                  field.most};
  if (unknown.neutral < field.least) unknown.neutral = unknown.base;
  if (field.unit == Unit::kSeconds) unknown.least = 1e-7;
  if (field.unit == Unit::kBytesPerS) unknown.most = 1e14;
  if (field.unit == Unit::kBytes) {
    unknown.least = 1e4;
    unknown.most = 1e8;
  }
  if (unknown.least == 0) unknown.least = 1e-3;
  return unknown;
}

std::vector<Estimate> fit_fields(const std::vector<NumberField>& fields,
                                 const Observations& observations, const Topology& topology) {
  std::vector<Unknown> unknowns;
  std::vector<Estimate> untouched;
  for (const NumberField& field : fields) {
    unknowns.push_back(unknown_for(field));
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

Keys main_rates_left_open(const Calibration& calibration) {
  Keys keys;
  for (const FittedParameter& parameter : calibration.parameters) {
    const bool is_main = parameter.key.ends_with(".efficiency") ||
                         parameter.key == "network.rate" || parameter.key == "node.nvlink_rate" ||
                         parameter.key == "node.pcie_rate";
    if (is_main && parameter.estimate.finding == Finding::kUndetermined) {
      keys.push_back(parameter.key);
    }
  }
  // Links first: a base is more often right about the GPU than about the network.
  std::reverse(keys.begin(), keys.end());
  return keys;
}

}  // namespace

Calibration calibrate(Topology base, const Measurements& measurements) {
  Calibration calibration{std::move(base), {}, {}, {}};
  adopt_machine(measurements, calibration);
  const Topology& topology = calibration.topology;
  const ObservationSets sets = observe(measurements, topology);

  fit_keys({"gpu.memory_rate", "gpu.launch", "attention.merge_passes"}, sets.memory, calibration);
  fit_keys({"gpu.gemm_efficiency"}, sets.gemms, calibration);
  fit_keys(kernel_keys(), sets.kernels, calibration);
  fit_keys(node_link_keys(topology.node), sets.node_links, calibration);
  fit_keys(network_link_keys(topology.network), sets.network_links, calibration);
  fit_keys({"gpu.overlap_slowdown", "node.overlap_slowdown", "network.overlap_slowdown"},
           sets.overlaps, calibration);
  if (!sets.runs.empty()) fit_keys(main_rates_left_open(calibration), sets.runs, calibration);

  for (const Observations* set : {&sets.memory, &sets.gemms, &sets.kernels, &sets.node_links,
                                  &sets.network_links, &sets.overlaps, &sets.runs}) {
    for (const Observation& observation : *set) {
      calibration.residuals.push_back({observation.group, observation.detail,
                                       observation.measured_s, observation.predict_s(topology)});
    }
  }
  calibration.topology.provenance = Provenance::kCalibrated;
  return calibration;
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
