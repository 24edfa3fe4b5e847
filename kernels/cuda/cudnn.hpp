#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <string>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/cuda/tiling.hpp"

// cuDNN's attention. The library is opened when first used. Failures are RunError.
namespace attn2d::cuda {

/// As in 91900 for 9.19.0.
int cudnn_version();
inline constexpr int kOldestCudnn = 91000;

/// In both passes. `generation` is a GPU's major compute capability.
constexpr bool cudnn_takes(HeadSizes sizes, int generation) {
  constexpr int kHopper = 9;
  constexpr int kBlackwell = 10;
  if (sizes.key % 8 != 0 || sizes.value % 8 != 0) return false;
  if (generation == kBlackwell && sizes.key == 192 && sizes.value == 128) return true;
  return std::max(sizes.key, sizes.value) <= (generation == kHopper ? 256 : 128);
}

class Cudnn {
 public:
  virtual ~Cudnn() = default;

  /// Builds a plan for the call's shapes and strides, which may take a second, unless it has one.
  /// Returns the bytes of workspace that the call needs.
  virtual std::int64_t prepare(const DenseAttention& call) = 0;
  /// Queues a call that has been prepared. Its gradients may differ in their last bits each time.
  virtual void launch(const DenseAttention& call, void* workspace) = 0;
};

/// For one stream of the current GPU.
std::unique_ptr<Cudnn> make_cudnn(StreamHandle stream);

/// Throws unless cuDNN has an engine for the call. It needs no GPU, only cuDNN's JSON of one.
void require_cudnn_engine(const DenseAttention& call, const std::string& gpu_properties);

}  // namespace attn2d::cuda
