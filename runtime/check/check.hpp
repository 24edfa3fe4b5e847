#pragma once

#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/execute/outputs.hpp"
#include "attn2d/schedule/measure/tolerance.hpp"

namespace attn2d {

/// Where a result is furthest from the fp64 reference. An error is a difference as a share of the
/// largest true value of its tensor on that kv head; NaN counts as infinite.
struct WorstError {
  double error = 0;
  Tensor tensor = Tensor::kO;
  reference::RowAddress row;
  /// tolerance_of, or more where these inputs make rounding cost even one rank more.
  double tolerance = 0;

  bool passes() const { return error <= tolerance; }
};

/// Called by all ranks together, which share out the kv heads of each sequence. Every head is
/// compared: on all rows where that is quick, and otherwise on a sample of them. Returns the
/// largest error that is past its tolerance, or else the largest of all.
WorstError check_outputs(World& world, const RankOutputs& outputs, const InputSource& inputs,
                         double scale);

bool check_takes_samples(const Workload& workload);
/// An upper bound on the host memory that the check takes on `rank`.
std::int64_t check_host_bytes(const Workload& workload, int rank);

}  // namespace attn2d
