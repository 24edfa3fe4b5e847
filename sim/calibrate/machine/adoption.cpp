#include "attn2d/sim/calibrate/machine/adoption.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/sim/calibrate/machine/link_shapes.hpp"
#include "attn2d/sim/calibrate/machine/racks.hpp"
#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// For a link that the base lacks and the measurements cross. The fit replaces it.
constexpr double kPlaceholderBytesPerS = 1e9;
/// A GPU with at least this share of the base's memory free is taken to have as much in all.
constexpr double kLeastFreeShare = 0.85;

bool are_training_kernels(const std::string& name) {
  return name.starts_with("torch-") || name.starts_with("flash-attn") || name.ends_with("cudnn");
}

/// A CPU has no datasheet peak here, and none of a GPU's waves.
void adopt_cpu(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  if (topology.gpu.processors > 1) {
    GpuSpec plain;
    plain.peak_flops_per_s = topology.gpu.peak_flops_per_s;
    topology.gpu = plain;
    topology.attention = {};
    topology.other_kernels = {};
    topology.host = {};
    topology.node.tree = {};
    topology.network.tuning = {};
    topology.node.connection = topology.network.connection = {};
    topology.node.channel_bytes_per_s = topology.network.crowded_send_bytes_per_s = kUnlimited;
    topology.node.switch_reduction_bytes_per_s = 0;
    calibration.warnings.emplace_back(
        "The records are from a CPU, so the base's GPU is dropped, and the result predicts no "
        "GPU.");
  }
  const double fastest = fastest_flops_per_s(measurements);
  if (fastest > 0) {
    topology.gpu.peak_flops_per_s = std::max(fastest, number_field(topology, "gpu.peak").least);
    calibration.notes.emplace_back("gpu.peak is the fastest kernel that was measured.");
  }
}

/// Free memory already lacks what the driver and the libraries hold, as reserved_memory does.
void adopt_memory(const MeasuredDevice& device, GpuSpec& gpu) {
  const double least_bytes = 1e6;
  const double free_bytes = device.free_bytes >= least_bytes ? device.free_bytes : 0;
  double total_bytes = device.is_cpu ? 0 : device.total_bytes;
  if (!device.is_cpu && total_bytes == 0 && free_bytes <= gpu.memory_bytes &&
      free_bytes >= kLeastFreeShare * gpu.memory_bytes) {
    total_bytes = gpu.memory_bytes;
  }
  if (total_bytes > std::max(2 * gpu.reserved_bytes, least_bytes)) {
    gpu.memory_bytes = total_bytes;
    if (free_bytes > 0) gpu.reserved_bytes = std::max(gpu.reserved_bytes, total_bytes - free_bytes);
  } else if (free_bytes > 0) {
    gpu.memory_bytes = free_bytes;
    gpu.reserved_bytes = 0;
  }
}

/// A rate that comes from a datasheet is the wire's. Between CPU ranks, it is only a guess.
void adopt_wires(const MeasuredDevice& device, Topology& topology) {
  for (const WiredRate& rate : kWiredRates) {
    double& wire = *number_field(topology, rate.wire_key).real;
    if (wire == 0 && provenance_of(topology, part_of_key(rate.key)) == Provenance::kDatasheet) {
      wire = number_field(topology, rate.key).value();
    }
    if (device.is_cpu) wire = 0;
  }
}

}  // namespace

std::optional<std::string> choose_kernels(const Topology& base, const Measurements& measurements,
                                          const CalibrationOptions& options) {
  std::vector<std::string> of_training, others;
  for (const auto& [name, timings] : measurements.by_kernels) {
    if (!timings.empty()) (are_training_kernels(name) ? of_training : others).push_back(name);
  }
  const bool base_has_kernels = !measurements.device.is_cpu &&
                                base.attention.forward.efficiency != AttentionPassSpec().efficiency;
  const bool takes_others =
      !others.empty() && (options.take_kernels || (of_training.empty() && !base_has_kernels));
  const std::vector<std::string>& chosen = takes_others ? others : of_training;
  if (chosen.size() > 1) {
    throw InputError(
        fmt::format("the records time different kernels, {} and {}; calibrate them apart",
                    quote(chosen[0]), quote(chosen[1])));
  }
  return chosen.empty() ? std::nullopt : std::optional(chosen.front());
}

double fastest_flops_per_s(const Measurements& measurements) {
  double fastest = 0;
  for (const GemmTiming& gemm : measurements.gemms) {
    fastest = std::max(fastest, 2 * gemm.m * gemm.n * gemm.k / gemm.seconds);
  }
  for (const auto& family : measurements.by_kernels) {
    for (const KernelTiming& kernel : family.second.attention) {
      fastest = std::max(fastest, kernel_flops(kernel) / kernel.seconds);
    }
  }
  return fastest;
}

void adopt_machine(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  const MeasuredDevice& device = measurements.device;
  if (device.is_cpu) adopt_cpu(measurements, calibration);
  if (!device.name.empty()) topology.gpu.name = device.name;
  adopt_memory(device, topology.gpu);
  adopt_wires(device, topology);
  const std::optional<NodeShape>& shape = measurements.node_shape;
  int gpus = shape && !is_tray_of(*shape, topology.node) ? shape->gpus : topology.node.gpus;
  if (shape) adopt_node_shape(*shape, gpus, calibration);
  gpus = std::max(device.gpus_per_node, device.is_cpu ? 1 : gpus);
  int nodes = 1;
  for (const TransferTiming& transfer : measurements.transfers) {
    gpus = std::max(gpus, transfer.gpus_per_node);
    nodes = std::max(nodes, transfer.nodes);
  }
  for (const auto& family : measurements.by_kernels) {
    for (const RunTiming& run : family.second.runs) {
      nodes = std::max(nodes, (run.workload.ranks + gpus - 1) / gpus);
    }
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
  need(gpus > 1 && !nvlink_joins_all(interconnect), topology.node.pcie_bytes_per_s);
  need(nodes > 1, topology.network.nic_bytes_per_s);
}

}  // namespace attn2d
