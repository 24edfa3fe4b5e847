#include "attn2d/topologies/fields.hpp"

#include <fmt/core.h>

#include <stdexcept>

#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Collects fields. The ranges are wide: they keep typing slips and overflow out of the engines.
class FieldList {
 public:
  void enter(const std::string& table) { prefix_ = table + "."; }

  void count(const char* key, int& value, int most, const char* meaning) {
    fields_.push_back({prefix_ + key, Unit::kCount, nullptr, &value, 1, 1.0 * most, meaning});
  }
  void real(const char* key, Unit unit, double& value, double least, double most,
            const char* meaning) {
    fields_.push_back({prefix_ + key, unit, &value, nullptr, least, most, meaning});
  }
  void ratio(const char* key, double& value, double least, double most, const char* meaning) {
    real(key, Unit::kRatio, value, least, most, meaning);
  }
  void seconds(const char* key, double& value, const char* meaning) {
    real(key, Unit::kSeconds, value, 0, 10, meaning);
  }
  void bytes(const char* key, double& value, double least, const char* meaning) {
    real(key, Unit::kBytes, value, least, 1e15, meaning);
  }
  void rate(const char* key, double& value, const char* meaning) {
    real(key, Unit::kBytesPerS, value, 1e3, 1e18, meaning);
  }
  void optional_rate(const char* key, double& value, const char* meaning) {
    rate(key, value, meaning);
    fields_.back().may_be_zero = true;
  }
  /// A rate that may be unlimited.
  void cap(const char* key, double& value, const char* meaning) {
    real(key, Unit::kBytesPerS, value, 1e3, kUnlimited, meaning);
  }

  std::vector<NumberField> take() { return std::move(fields_); }

 private:
  std::string prefix_;
  std::vector<NumberField> fields_;
};

void list_gpu(FieldList& list, GpuSpec& gpu) {
  list.enter("gpu");
  list.real("peak", Unit::kFlopsPerS, gpu.peak_flops_per_s, 1e6, 1e24, "dense, 16-bit");
  list.bytes("memory", gpu.memory_bytes, 1e6, "of one GPU");
  list.bytes("reserved_memory", gpu.reserved_bytes, 0, "what tensors cannot use");
  list.cap("memory_rate", gpu.memory_bytes_per_s, "what copies reach, reads plus writes");
  list.count("processors", gpu.processors, 65536, "SMs");
  list.seconds("launch", gpu.launch_s, "paid by every kernel");
  list.ratio("fp32_slowdown", gpu.fp32_slowdown, 0.01, 1000, "peak over the fp32 peak");
  list.ratio("gemm_efficiency", gpu.gemm_efficiency, 1e-6, 100, "share of the peak");
  list.count("gemm_tile", gpu.gemm_tile, 4096, "the side of what one processor makes");
  list.ratio("gemm_depth_overhead", gpu.gemm_depth_overhead, 0, 1e5, "steps added to each sum");
  list.ratio("fp8_speedup", gpu.fp8_speedup, 0, 100, "of GEMMs; 0 without FP8");
  list.ratio("overlap_slowdown", gpu.overlap_slowdown, 0, 10, "of kernels, during a transfer");
}

void list_attention_pass(FieldList& list, const std::string& table, AttentionPassSpec& pass) {
  list.enter(table);
  list.ratio("efficiency", pass.efficiency, 1e-6, 100, "share of the peak at head size 128");
  list.ratio("softmax_share", pass.softmax_share, 0, 0.95, "does not shrink with the head size");
  list.ratio("row_overhead", pass.row_overhead_tiles, 0, 1e4, "in tiles, for each row of tiles");
  list.ratio("masked_tile_cost", pass.masked_tile_cost, 0.25, 10, "in full tiles");
  list.seconds("setup", pass.setup_s, "for each call, besides the launch");
  list.ratio("key_passes", pass.key_passes, 0, 100, "over a call's keys and values, seen or not");
  list.count("widest_head", pass.widest_head, 4096, "that was timed; wider ones run as 128 does");
}

void list_attention(FieldList& list, AttentionSpec& attention) {
  list.enter("attention");
  list.count("tile", attention.tile, 4096, "tokens along a side");
  list.count("head_dim_multiple", attention.head_dim_multiple, 256, "head sizes are padded to it");
  list.ratio("merge_passes", attention.merge_passes, 0.1, 100, "over memory, for one merge");
  list.ratio("staging_passes", attention.staging_passes, 0.1, 100, "to pack a collective");
  list_attention_pass(list, "attention.forward", attention.forward);
  list_attention_pass(list, "attention.backward", attention.backward);
}

void list_other_kernels(FieldList& list, Topology& topology) {
  for (std::size_t index = 0; index < kKernelFamilyNames.size(); ++index) {
    const std::string table = fmt::format("kernels.{}.", kKernelFamilyNames[index]);
    list_attention_pass(list, table + "forward", topology.other_kernels[index].forward);
    list_attention_pass(list, table + "backward", topology.other_kernels[index].backward);
  }
}

void list_host(FieldList& list, HostSpec& host) {
  list.enter("host");
  list.seconds("kernel", host.kernel_s, "of the CPU, to issue a kernel");
  list.seconds("attention", host.attention_s, "to issue a call of attention");
  list.seconds("transfer", host.transfer_s, "to issue a collective or a group of sends");
  list.cap("link_rate", host.link_bytes_per_s, "from one GPU to host memory, each way");
  list.cap("memory_rate", host.memory_bytes_per_s, "of a node's CPUs");
}

void list_pcie_tree(FieldList& list, PcieTreeSpec& tree) {
  list.count("gpus_per_switch", tree.gpus_per_switch, kMaxTopologyGpus, "under one PCIe switch");
  list.count("gpus_per_socket", tree.gpus_per_socket, kMaxTopologyGpus, "under one root complex");
  list.cap("switch_rate", tree.switch_bytes_per_s, "from a switch to its root complex, each way");
  list.cap("root_rate", tree.root_bytes_per_s, "of all that passes one root complex");
  list.cap("root_all_to_all_rate", tree.root_all_to_all_bytes_per_s, "root_rate in all-to-alls");
  list.cap("socket_rate", tree.socket_bytes_per_s, "between sockets, each way");
}

void list_tuning(FieldList& list, TuningSpec& tuning) {
  list.seconds("ll_step_latency", tuning.ll_step_latency_s, "step_latency of the LL protocol");
  list.seconds("ll128_step_latency", tuning.ll128_step_latency_s, "step_latency of LL128");
  list.cap("ll_rate", tuning.ll_bytes_per_s, "cap on one ring or tree under LL");
  list.cap("tree_rate", tuning.tree_bytes_per_s, "cap on one NIC's tree");
}

void list_connection(FieldList& list, ConnectionSpec& connection) {
  list.seconds("latency", connection.latency_s, "of a send or a collective");
  list.seconds("step_latency", connection.step_latency_s, "more, for each step of a collective");
  list.seconds("peer_latency", connection.peer_latency_s, "more, for each peer of an all-to-all");
  list.seconds("fill", connection.fill_s, "more, for a large transfer");
  list.bytes("fill_size", connection.fill_bytes, 1, "pays half of fill");
  list.cap("send_rate", connection.send_bytes_per_s, "cap on the sends to one peer");
  list.cap("collective_rate", connection.collective_bytes_per_s, "cap on one hop of a ring");
  list.cap("all_to_all_rate", connection.all_to_all_bytes_per_s, "cap on one GPU's all-to-all");
  list.ratio("overlap_slowdown", connection.overlap_slowdown, 0, 10,
             "of a capped send, beside kernels");
}

void list_node(FieldList& list, NodeSpec& node) {
  list.enter("node");
  list.count("gpus", node.gpus, kMaxTopologyGpus, "in one node");
  list.optional_rate("nvlink_rate", node.nvlink_bytes_per_s, "of one GPU, each way");
  list.optional_rate("pcie_rate", node.pcie_bytes_per_s, "of one GPU, each way");
  list.optional_rate("nvlink_wire_rate", node.nvlink_wire_bytes_per_s, "the datasheet's");
  list.optional_rate("pcie_wire_rate", node.pcie_wire_bytes_per_s, "the datasheet's");
  list_connection(list, node.connection);
  list.count("channels", node.channels, 1024, "that a communicator's ranks share for sends");
  list.bytes("channel_size", node.channel_bytes, 1, "of a message earns one channel");
  list.cap("channel_rate", node.channel_bytes_per_s, "of one channel");
  list.optional_rate("switch_reduction_rate", node.switch_reduction_bytes_per_s,
                     "of an all-reduce in the switch");
  list_pcie_tree(list, node.tree);
  list.real("host_memory", Unit::kBytes, node.host_memory_bytes, 1e6, kUnlimited,
            "what its GPUs can offload to");
}

void list_network(FieldList& list, NetworkSpec& network) {
  list.enter("network");
  list.count("nics", network.nics, kMaxTopologyGpus, "in one node");
  list.rate("rate", network.nic_bytes_per_s, "of one NIC, each way");
  list.optional_rate("wire_rate", network.wire_bytes_per_s, "the datasheet's");
  list_connection(list, network.connection);
  list_tuning(list, network.tuning);
  list.cap("node_collective_rate", network.node_collective_bytes_per_s,
           "cap on all rings out of a node");
  list.count("crowded_ranks", network.crowded_ranks, kMaxTopologyGpus,
             "a larger communicator is crowded");
  list.cap("crowded_send_rate", network.crowded_send_bytes_per_s, "send_rate when crowded");
  list.seconds("hop_latency", network.hop_latency_s, "for each link between switches");
  list.count("nodes_per_switch", network.nodes_per_switch, kMaxTopologyGpus, "under one switch");
  list.ratio("oversubscription", network.oversubscription, 0.01, 1000, "NIC over uplink capacity");
  list.count("switches_per_group", network.switches_per_group, 128, "of a dragonfly");
  list.count("dimensions", network.dimensions, 6, "of a torus");
  list.optional_rate("link_rate", network.link_bytes_per_s,
                     "between neighbouring switches, each way");
}

}  // namespace

std::vector<NumberField> number_fields(Topology& topology) {
  FieldList list;
  list.count("nodes", topology.nodes, kMaxTopologyGpus, "the default size");
  list_gpu(list, topology.gpu);
  list_attention(list, topology.attention);
  list_other_kernels(list, topology);
  list_host(list, topology.host);
  list_node(list, topology.node);
  list_network(list, topology.network);
  return list.take();
}

NumberField number_field(Topology& topology, std::string_view key) {
  for (NumberField& field : number_fields(topology)) {
    if (field.key == key) return std::move(field);
  }
  throw std::logic_error(fmt::format("a topology has no number '{}'", key));
}

std::string format_quantity(double value, Unit unit, int digits) {
  if (value == kUnlimited) return "unlimited";
  switch (unit) {
    case Unit::kCount:
      return fmt::format("{:.0f}", value);
    case Unit::kSeconds:
      return format_seconds(value, digits);
    case Unit::kBytes:
      return format_bytes(value, digits);
    case Unit::kBytesPerS:
      return format_bytes_per_s(value, digits);
    case Unit::kFlopsPerS:
      return format_flops_per_s(value, digits);
    case Unit::kRatio:
      break;
  }
  return fmt::format("{:.{}g}", value, digits);
}

const std::vector<std::string>& provenance_words() {
  static const std::vector<std::string> words = {"datasheet", "fitted to a paper", "calibrated",
                                                 "poorly fitted"};
  return words;
}

const std::vector<std::string>& attention_calls_words() {
  static const std::vector<std::string> words = {"fused", "stock", "stock-varlen"};
  return words;
}

const std::vector<std::string>& interconnect_words() {
  static const std::vector<std::string> words = {"nvswitch", "nvlink-pairs", "pcie", "nvlink-mesh"};
  return words;
}

const std::vector<std::string>& fabric_words() {
  static const std::vector<std::string> words = {"switch", "fat-tree", "torus", "dragonfly"};
  return words;
}

const std::vector<std::string>& straggler_part_words() {
  static const std::vector<std::string> words = {"gpu", "local-link", "nic"};
  return words;
}

const char* name_of(Provenance provenance) {
  return provenance_words()[static_cast<int>(provenance)].c_str();
}

}  // namespace attn2d
