#include "attn2d/sim/calibrate/machine/named_gpu.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/gpus.hpp"

namespace attn2d {
namespace {

/// Of several sizes of one model, a job must fit the smallest. Several models settle nothing.
std::optional<std::string> named_gpu(const Measurements& measurements) {
  std::vector<std::string> names;
  for (const std::string& name : measurements.gpu_names) {
    if (gpu_model(name).empty()) continue;
    if (!names.empty() && gpu_model(name) != gpu_model(names.front())) return std::nullopt;
    names.push_back(name);
  }
  if (names.empty()) return std::nullopt;
  return std::ranges::min(names, {}, [](const std::string& name) {
    return memory_bytes_in_name(name).value_or(kUnlimited);
  });
}

/// Only where the two forms differ, so that the base keeps what was measured or typed into it.
void adopt_other_form(const GpuSpec& from, const GpuSpec& to, Topology& topology) {
  if (from.memory_bytes != to.memory_bytes) topology.gpu.memory_bytes = to.memory_bytes;
  const auto adopt = [&](auto GpuSpec::*figure) {
    if (from.*figure == to.*figure) return;
    topology.gpu.*figure = to.*figure;
    set_provenance(topology, TopologyPart::kKernels, Provenance::kDatasheet);
  };
  adopt(&GpuSpec::peak_flops_per_s);
  adopt(&GpuSpec::memory_bytes_per_s);
  adopt(&GpuSpec::processors);
}

void adopt_other_model(const Topology& usual, Topology& topology) {
  topology.gpu = usual.gpu;
  topology.attention = usual.attention;
  topology.other_kernels = usual.other_kernels;
  set_provenance(topology, TopologyPart::kKernels, provenance_of(usual, TopologyPart::kKernels));
}

/// NVLink comes with the GPU. A PCIe tree, and bridges between cards, come with the server.
bool brings_other_links(const NodeSpec& from, const NodeSpec& to, const NodeSpec& base) {
  if (!nvlink_joins_all(to.interconnect)) return nvlink_joins_all(base.interconnect);
  return from.interconnect != to.interconnect || is_rack(from) != is_rack(to) ||
         from.nvlink_wire_bytes_per_s != to.nvlink_wire_bytes_per_s;
}

void scale_nics(int old_gpus, int gpus, NetworkSpec& network) {
  network.nics = std::max(1, network.nics * gpus / old_gpus);
}

/// Jobs on one or two GPUs of each host are common, but hosts that small are not.
void fit_node_to_hosts(const Measurements& measurements, Topology& topology) {
  constexpr int kLeastGpusInHost = 4;
  int gpus = measurements.device.gpus_per_node;
  for (const TransferTiming& transfer : measurements.transfers) {
    gpus = std::max(gpus, transfer.gpus_per_node);
  }
  if (gpus < kLeastGpusInHost || is_rack(topology.node)) return;
  scale_nics(topology.node.gpus, gpus, topology.network);
  topology.node.gpus = gpus;
}

void adopt_usual_node(const Topology& usual, Topology& topology) {
  const NodeSpec old = topology.node;
  NodeSpec& node = topology.node;
  node = usual.node;
  if (is_rack(old) || is_rack(node)) {
    topology.host = usual.host;
  } else {
    node.gpus = std::min(node.gpus, old.gpus);
    node.host_memory_bytes = old.host_memory_bytes;
  }
  scale_nics(old.gpus, node.gpus, topology.network);
  set_provenance(topology, TopologyPart::kNode, Provenance::kDatasheet);
}

}  // namespace

Topology base_for_named_gpu(const Measurements& measurements) {
  const std::optional<std::string> name = named_gpu(measurements);
  if (std::optional<Topology> usual = usual_cluster_of(name.value_or(""))) {
    fit_node_to_hosts(measurements, *usual);
    return *usual;
  }
  std::vector<std::string> names;
  names.reserve(measurements.gpu_names.size());
  for (const std::string& each : measurements.gpu_names) names.push_back(quote(each));
  throw InputError(fmt::format(
      "the measurements name {}; give --topology, with the nearest preset of `attn2dsim list`",
      names.empty() ? "no GPU" : join(names, " and ") + ", not one known GPU"));
}

void adopt_named_gpu(const Measurements& measurements, Calibration& calibration) {
  Topology& topology = calibration.topology;
  const std::string old_name = topology.gpu.name;
  const double old_memory_bytes = topology.gpu.memory_bytes;
  const std::string name = named_gpu(measurements).value_or(old_name);
  if (name == old_name) return;
  const std::optional<Topology> to = usual_cluster_of(name);
  const std::optional<Topology> from = usual_cluster_of(old_name);
  const bool same_model = gpu_model(name) == gpu_model(old_name);
  if (to && from) {
    if (same_model) {
      adopt_other_form(from->gpu, to->gpu, topology);
    } else {
      adopt_other_model(*to, topology);
    }
    const bool same_board = same_model && from->node.interconnect == to->node.interconnect;
    if (!same_board && brings_other_links(from->node, to->node, topology.node)) {
      adopt_usual_node(*to, topology);
      calibration.notes.push_back(
          fmt::format("A node's links start from those usual with {}.", quote(name)));
    }
    topology.gpu.name = name;
  } else {
    // Of an unknown GPU the name gives only the memory. A base's unknown GPU is the user's word.
    const double bytes = to ? to->gpu.memory_bytes : memory_bytes_in_name(name).value_or(0);
    const bool may_replace = from || old_memory_bytes == GpuSpec().memory_bytes;
    if (may_replace && bytes > topology.gpu.reserved_bytes) topology.gpu.memory_bytes = bytes;
  }
  if (same_model && topology.gpu.memory_bytes == old_memory_bytes) return;
  if (topology.gpu.name != name && topology.gpu.memory_bytes == old_memory_bytes) return;
  calibration.notes.push_back(
      fmt::format("The measurements are from {}, with {}; the base had {}.", quote(name),
                  format_binary_bytes(topology.gpu.memory_bytes), quote(old_name)));
}

}  // namespace attn2d
