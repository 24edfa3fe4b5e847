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
  /// Tests a GPU once for each type, pair of head sizes and family of kernels. Throws RunError.
  void require_pass(Device& device, const Streams& streams, const Workload& workload,
                    bool with_cudnn);

 private:
  std::mutex mutex_;
  std::set<std::tuple<int, DataType, int, int, bool>> passed_;
};

}  // namespace attn2d::cuda
