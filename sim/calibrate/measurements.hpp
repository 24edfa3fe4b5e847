#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/sim/measurements/nccl_log.hpp"
#include "attn2d/sim/measurements/node_shape.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// One pattern on the first gpus_per_node GPUs of the first `nodes` nodes.
struct TransferTiming {
  Pattern pattern = Pattern::kRingShift;
  double bytes = 0;  ///< as in nccl-tests' size column
  int nodes = 1;
  int gpus_per_node = 1;
  bool staged = false;  ///< the time includes the copies to and from staging memory
  double seconds = 0;
};

/// Attention of the first `queries` tokens over the first `keys`; the time covers `passes`.
struct KernelTiming {
  std::vector<Pass> passes;
  std::int64_t queries = 0;
  std::int64_t keys = 0;
  Workload workload;
  double seconds = 0;
};

struct MemoryTiming {
  bool is_merge = false;
  double bytes = 0;  ///< read and written
  double seconds = 0;
  bool waits_for_host = false;  ///< it takes at least as long as the host needs to issue it
};

struct GemmTiming {
  double m = 0, n = 0, k = 0;
  DataType type = DataType::kBf16;
  double seconds = 0;
};

/// A ring shift and a kernel, each timed alone and while the other runs.
struct OverlapTiming {
  TransferTiming transfer;
  double kernel_alone_s = 0;
  double transfer_beside_s = 0;
  double kernel_beside_s = 0;
};

/// A whole schedule.
struct RunTiming {
  std::string spec;
  Workload workload;
  double forward_s = 0;
  double backward_s = 0;
};

/// All that was timed with one family of kernels.
struct KernelFamilyTimings {
  std::vector<KernelTiming> attention;
  std::vector<MemoryTiming> memory_passes;
  std::vector<OverlapTiming> overlaps;
  std::vector<RunTiming> runs;
  AttentionCalls calls = AttentionCalls::kFused;

  bool empty() const {
    return attention.empty() && memory_passes.empty() && overlaps.empty() && runs.empty();
  }
};

/// What a record says of the machine that it was taken on.
struct MeasuredDevice {
  std::string name;  ///< empty where no record was read
  bool is_cpu = false;
  double free_bytes = 0;  ///< 0: not recorded
  int gpus_per_node = 0;
  double total_bytes = 0;
};

struct Measurements {
  MeasuredDevice device;
  std::set<std::string> gpu_names;  ///< in logs and records
  std::map<std::string, std::string> versions;
  std::vector<TransferTiming> transfers;
  std::vector<GemmTiming> gemms;
  std::map<std::string, KernelFamilyTimings> by_kernels;  ///< by a record's `kernels`
  std::vector<std::string> warnings;
  std::optional<NodeShape> node_shape;
};

/// Adds an attn2drun record, an nccl-tests log or the output of `nvidia-smi topo -m`, whichever
/// `text` is. Throws InputError.
void add_measurements(std::string_view text, const std::string& file_name, const NcclHints& hints,
                      Measurements& measurements);

/// Reads files, and the files in folders. One that exists, is neither a record nor a node's
/// matrix and cannot be used is left out with a warning, unless none is left. `out` is the file to
/// be written, and is never read.
Measurements read_measurements(const std::vector<std::string>& paths, const NcclHints& hints,
                               const std::string& out);

}  // namespace attn2d
