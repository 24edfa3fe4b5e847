#pragma once

#include <functional>
#include <vector>

#include "attn2d/runtime/run/run.hpp"
#include "attn2d/support/json.hpp"

namespace attn2d {

struct ProbeSettings {
  Workload shape;  ///< the ranks, the type, and the kernels' heads
  /// Each series grows until one operation takes this long, or memory runs short.
  double longest_s = 0.1;
  int iterations = 3;
  /// Called by all ranks together after each size, with the rows so far. May be unset.
  std::function<void(const std::vector<Json>& rows)> on_progress;
};

/// Called by all ranks together. Times transfers, collectives, attention kernels, memory-bound
/// kernels and GEMMs over a range of sizes. Rank 0's result is the measurements of a record.
std::vector<Json> run_probe(Worker& worker, const ProbeSettings& settings);

}  // namespace attn2d
