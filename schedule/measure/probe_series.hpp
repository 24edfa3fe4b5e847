#pragma once

#include <functional>
#include <optional>
#include <utility>
#include <vector>

#include "attn2d/schedule/lower/calls.hpp"
#include "attn2d/schedule/program.hpp"
#include "attn2d/support/json.hpp"

// What the probe times, and at which sizes. An executor only times what it is handed.
namespace attn2d {

struct ProbeJob {
  Workload shape;  ///< the ranks, the ranks of a node, the type, and the kernels' heads
  std::optional<StockKernels> stock;  ///< what the executor lowers schedules for
  std::int64_t free_bytes = 0;        ///< on the rank that has the least
  /// Each series grows until one operation takes this long, or memory runs short.
  double longest_s = 0;
  bool slow_host = false;  ///< it takes longer to issue a small kernel than the GPU to run it
};

/// All ranks call these together, and get the same times: the slowest rank's, after a warm-up.
struct ProbeExecutor {
  /// Forward and backward.
  std::function<std::pair<double, double>(const Schedule&)> pass_seconds;
  /// Until that stream has done its part of the forward pass.
  std::function<double(const Schedule&, int stream)> stream_seconds;
  /// Of `repeats` products of square matrices, back to back.
  std::function<double(int side, int repeats)> gemm_seconds;
  /// After each size: the rows so far, and how many of the series are done.
  std::function<void(const std::vector<Json>& rows, int done, int series)> on_progress;
};

/// Called by all ranks together. Times transfers, collectives, attention kernels, memory-bound
/// kernels and GEMMs over a range of sizes. Returns the measurements of a record.
std::vector<Json> run_probe_series(const ProbeJob& job, const ProbeExecutor& executor);

}  // namespace attn2d
