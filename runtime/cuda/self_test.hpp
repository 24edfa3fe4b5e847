#pragma once

#include <mutex>
#include <set>
#include <tuple>

#include "attn2d/runtime/cuda/streams.hpp"
#include "attn2d/runtime/device.hpp"

namespace attn2d::cuda {

/// Runs every kernel on a small ragged case and compares with the CPU kernels, so that a wrong
/// kernel cannot give a quiet wrong measurement. The ranks of a process may share one.
class SelfTest {
 public:
  /// Tests a GPU once for each type and pair of head sizes. Throws RunError.
  void require_pass(Device& device, const Streams& streams, const Workload& workload);

 private:
  std::mutex mutex_;
  std::set<std::tuple<int, DataType, int, int>> passed_;
};

}  // namespace attn2d::cuda
