#pragma once

#include <functional>
#include <string>
#include <vector>

#include "attn2d/sim/calibrate/measurements.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// One measured time, and how the model predicts it.
struct Observation {
  std::string group;   ///< as in "all-gather, 10 x 8 GPUs"
  std::string detail;  ///< what sets it apart within its group
  double measured_s = 0;
  std::function<double(const Topology&)> predict_s;
  /// One rank's bytes or FLOPs, which grow along a group; 0 where its rows are no such series.
  double work = 0;
};
using Observations = std::vector<Observation>;

// Predictions hold for topologies of the same shape as `topology`, with the same attention.tile.

/// Copies to and from staging memory are charged at the rates of `staging`.
Observations observe_transfers(const std::vector<TransferTiming>& transfers,
                               const Topology& topology, const GpuSpec& staging);
Observations observe_attention(const std::vector<KernelTiming>& kernels, const Topology& topology);
Observations observe_memory(const std::vector<MemoryTiming>& passes);
Observations observe_gemms(const std::vector<GemmTiming>& gemms);
Observations observe_overlaps(const std::vector<OverlapTiming>& overlaps, const Topology& topology);
Observations observe_runs(const std::vector<RunTiming>& runs);

/// Of its first pass.
double kernel_flops(const KernelTiming& kernel);

/// As in "all-gather, 10 x 8 GPUs".
std::string group_of(const TransferTiming& transfer);

}  // namespace attn2d
