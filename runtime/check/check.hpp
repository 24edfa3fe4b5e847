#pragma once

#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/execute/outputs.hpp"

namespace attn2d {

/// Where the results are furthest from the fp64 reference. An error is a difference as a share of
/// the largest true value of its tensor on that kv head; NaN counts as infinite.
struct WorstError {
  double error = 0;
  Tensor tensor = Tensor::kO;
  reference::RowAddress row;
};

/// Called by all ranks together, which share out the kv heads of each sequence. Every head is
/// compared: on all rows where that is quick, and otherwise on a sample of them.
WorstError check_outputs(World& world, const RankOutputs& outputs, const InputSource& inputs);

bool check_takes_samples(const Workload& workload);
/// The largest error that rounding explains.
double tolerance_of(const Workload& workload);
/// An upper bound on the host memory that the check takes on `rank`.
std::int64_t check_host_bytes(const Workload& workload, int rank);

}  // namespace attn2d
