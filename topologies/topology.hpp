#pragma once

#include <array>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <vector>

// A cluster as plain data. Every default is neutral: with rates alone, a transfer takes
// latency + bytes / rate and a kernel FLOPs / peak. Link rates are for one direction.
namespace attn2d {

inline constexpr double kUnlimited = std::numeric_limits<double>::infinity();
inline constexpr int kMaxTopologyGpus = 32768;
/// A node with more is a rack of hosts.
inline constexpr int kMostGpusInHost = 16;

enum class Provenance : std::uint8_t { kDatasheet, kFittedToPaper, kCalibrated, kPoorFit };
/// "datasheet", "fitted to a paper", "calibrated" or "poorly fitted".
const char* name_of(Provenance provenance);

/// What is measured, and labelled, apart: a GPU and its kernels, a node's links, and the network.
enum class TopologyPart : std::uint8_t { kKernels, kNode, kNetwork };

struct GpuSpec {
  std::string name = "GPU";
  double peak_flops_per_s = 0;  ///< dense, 16-bit
  double memory_bytes = 80e9;
  double reserved_bytes = 0;               ///< of that memory, what tensors cannot use
  double memory_bytes_per_s = kUnlimited;  ///< what copies reach
  int processors = 1;                      ///< tiles of work that run at once (SMs)
  double launch_s = 0;                     ///< paid by every kernel
  double fp32_slowdown = 1;                ///< of GEMMs and attention on fp32 inputs
  double gemm_efficiency = 1;              ///< share of the peak that a large GEMM reaches
  /// Kernels take this share longer while their GPU has a transfer under way.
  double overlap_slowdown = 0;
  double fp8_speedup = 2;  ///< of GEMMs, over 16 bits; 0 where the GPU has no FP8
  /// A processor makes a square of a GEMM's result with this side at a time.
  int gemm_tile = 1;
  double gemm_depth_overhead = 0;  ///< to start and store a tile, in steps along the sum
};

/// One pass of a tiled attention kernel.
struct AttentionPassSpec {
  double efficiency = 1;  ///< share of the peak in the inner loop, at head size 128
  /// The share of that loop that does not shrink with the head size (softmax).
  double softmax_share = 0;
  double row_overhead_tiles = 0;  ///< to load and store one row of tiles
  double masked_tile_cost = 1;    ///< of a tile that the mask cuts, in full tiles
  double setup_s = 0;             ///< for each call, besides the launch
  /// Over a call's keys and values, seen or not: to clear, sum and convert their gradients.
  double key_passes = 0;
  /// The widest head that was timed. A wider one gains nothing over head size 128.
  int widest_head = 128;

  bool operator==(const AttentionPassSpec&) const = default;
};

/// Kernels that a GPU can run in place of its default ones. An efficiency of 0 means it cannot.
struct KernelFamily {
  AttentionPassSpec forward{.efficiency = 0}, backward{.efficiency = 0};

  bool operator==(const KernelFamily&) const = default;
};
inline constexpr std::array kKernelFamilyNames = {"flash2", "flash3", "flash4", "cudnn"};

/// The CPU time that a rank's thread takes to issue work. It runs ahead of the GPU where it can.
struct HostSpec {
  double kernel_s = 0;
  double attention_s = 0;                  ///< for each call of an attention kernel
  double transfer_s = 0;                   ///< for a collective, or a group of sends and receives
  double link_bytes_per_s = kUnlimited;    ///< between one GPU and host memory, each way
  double memory_bytes_per_s = kUnlimited;  ///< of a whole node's CPUs

  void issue_at_no_cost() { kernel_s = attention_s = transfer_s = 0; }
};

/// How a block of attention reaches the kernels: whole, or cut into calls that stock kernels take.
enum class AttentionCalls : std::uint8_t { kFused, kStock, kStockVarlen };

struct AttentionSpec {
  /// Tokens along a tile's side. 1 charges exactly the visible pairs.
  int tile = 1;
  int head_dim_multiple = 1;  ///< head sizes are padded to this
  double merge_passes = 1;    ///< over memory, to merge two partial results; 1 when fused
  AttentionPassSpec forward, backward;
  std::string kernels;  ///< whose kernels these figures are of; may be empty
  AttentionCalls calls = AttentionCalls::kFused;
  /// What attn2d.torch has, best first, for the stock calls that `kernels` cannot take. No file
  /// sets it.
  std::vector<std::string> torch_kernels = {"cudnn", "flash2"};
  double staging_passes = 1;  ///< over memory, to pack or unpack a collective; 1 when fused
};

/// What a transfer costs besides the links that it crosses.
struct ConnectionSpec {
  double latency_s = 0;       ///< of a send or a collective
  double step_latency_s = 0;  ///< more, for each step of a collective's ring
  /// More latency for large transfers, which fill a deeper pipeline; half of it at fill_bytes.
  double fill_s = 0;
  double fill_bytes = 1 << 20;
  double send_bytes_per_s = kUnlimited;        ///< cap on the sends to one peer
  double collective_bytes_per_s = kUnlimited;  ///< cap on one hop of a collective's ring
  /// A capped send is this share slower on a stream that runs beside kernels.
  double overlap_slowdown = 0;
  /// Cap on all that one GPU sends over such connections in an all-to-all.
  double all_to_all_bytes_per_s = kUnlimited;
  double peer_latency_s = 0;  ///< more, for each peer of an all-to-all after the first
};

/// In a mesh there is no switch: a GPU's NVLinks are divided evenly among the others of its node.
enum class Interconnect : std::uint8_t { kNvswitch, kNvlinkPairs, kPcie, kNvlinkMesh };

constexpr bool nvlink_joins_all(Interconnect interconnect) {
  return interconnect == Interconnect::kNvswitch || interconnect == Interconnect::kNvlinkMesh;
}

/// What lies above the GPUs' own PCIe links. Neighbouring GPUs share a switch, and then a socket.
struct PcieTreeSpec {
  int gpus_per_switch = 1;
  int gpus_per_socket = kMaxTopologyGpus;
  bool peer_to_peer = true;                ///< if not, even a switch's GPUs meet in host memory
  double switch_bytes_per_s = kUnlimited;  ///< between a switch and its root complex
  double root_bytes_per_s = kUnlimited;    ///< all that passes one socket's root complex
  double socket_bytes_per_s = kUnlimited;  ///< between sockets
  /// The same as root_bytes_per_s, while GPUs each send to several peers through it.
  double root_all_to_all_bytes_per_s = kUnlimited;
};

struct NodeSpec {
  int gpus = 1;
  Interconnect interconnect = Interconnect::kNvswitch;
  double nvlink_bytes_per_s = 0;
  double pcie_bytes_per_s = 0;  ///< 0: not a limit on the way to a NIC
  ConnectionSpec connection;

  // NCCL drives a send with some of its channels: an even share among the ranks of the
  // communicator, or one for every channel_bytes of the message if that is more.
  int channels = 32;
  double channel_bytes = 16 << 20;
  double channel_bytes_per_s = kUnlimited;

  /// Of an all-reduce that an NVSwitch sums (NVLink SHARP); 0 where it cannot.
  double switch_reduction_bytes_per_s = 0;

  // The datasheet's rates, which only calibration reads; 0 where they are not given.
  double nvlink_wire_bytes_per_s = 0;
  double pcie_wire_bytes_per_s = 0;

  PcieTreeSpec tree;
  double host_memory_bytes = kUnlimited;  ///< what its GPUs can offload to, together
};

enum class Fabric : std::uint8_t { kSwitch, kFatTree, kTorus, kDragonfly };

/// Links and routes between nodes, listed one by one.
struct RouteTable {
  int hosts = 0;
  std::vector<std::string> link_names;
  std::vector<double> link_bytes_per_s;
  /// Route from * hosts + to has the route_links from its entry here up to the next entry.
  std::vector<int> route_begin;
  std::vector<int> route_links;
  std::vector<double> route_latency_s;
};

/// NCCL's choices for a collective across nodes. ConnectionSpec::step_latency_s is then that of its
/// Simple protocol. The default latencies are those that NCCL 2.30 plans with.
struct TuningSpec {
  bool enabled = false;
  double ll_step_latency_s = 2.7e-6;
  double ll128_step_latency_s = 4e-6;
  double ll_bytes_per_s = kUnlimited;    ///< cap on one ring or tree
  double tree_bytes_per_s = kUnlimited;  ///< cap on one NIC's tree
};

struct NetworkSpec {
  int nics = 1;  ///< in each node; neighbouring GPUs share one
  double nic_bytes_per_s = 0;
  ConnectionSpec connection;
  /// Cap on all rings of one collective together, out of one node.
  double node_collective_bytes_per_s = kUnlimited;
  /// In a communicator of more than crowded_ranks, NCCL gives each peer a single channel.
  int crowded_ranks = 64;
  double crowded_send_bytes_per_s = kUnlimited;

  Fabric fabric = Fabric::kSwitch;
  double hop_latency_s = 0;     ///< for each link between switches
  int nodes_per_switch = 1;     ///< fat tree and dragonfly
  double oversubscription = 1;  ///< of a leaf's uplinks, or of a dragonfly group's global links
  int switches_per_group = 1;   ///< dragonfly
  int dimensions = 3;           ///< torus
  double link_bytes_per_s = 0;  ///< between neighbours in a torus, or switches of one group

  /// A SimGrid platform file, or empty. Once read into `routes`, it replaces NICs and fabric.
  std::string simgrid_platform;
  std::shared_ptr<const RouteTable> routes;

  double wire_bytes_per_s = 0;  ///< of one NIC; see NodeSpec

  TuningSpec tuning;
};

/// A part that runs `slowdown` times slower than its peers. It has no effect on a job too small
/// to include it.
struct Straggler {
  enum class Part : std::uint8_t { kGpu, kLocalLink, kNic };  ///< local: NVLink and PCIe

  Part part = Part::kGpu;
  int gpu = 0;  ///< the GPU itself, or the one that the link serves
  double slowdown = 1;

  bool operator==(const Straggler&) const = default;
};

struct Topology {
  std::string name;
  std::string description;
  Provenance provenance = Provenance::kDatasheet;
  int nodes = 1;  ///< the default size
  GpuSpec gpu;
  AttentionSpec attention;
  NodeSpec node;
  NetworkSpec network;
  std::vector<Straggler> stragglers;
  /// By TopologyPart. Where one is unset, `provenance` holds.
  std::array<std::optional<Provenance>, 3> part_provenance;
  HostSpec host;
  /// By kKernelFamilyNames. The family that `attention` holds is not here.
  std::array<KernelFamily, kKernelFamilyNames.size()> other_kernels;
  /// Where this describes one group of a larger job: where that starts in the job, for names.
  int first_gpu = 0;
  int first_node = 0;

  int gpus() const { return nodes * node.gpus; }
};

}  // namespace attn2d
