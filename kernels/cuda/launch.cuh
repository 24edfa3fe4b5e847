#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <string>

#include "attn2d/kernels/cuda/intrinsics.cuh"
#include "attn2d/support/errors.hpp"

namespace attn2d::cuda {

constexpr std::int64_t tiles_for(std::int64_t count, int tile) { return (count + tile - 1) / tile; }

/// CUDA refuses an empty grid, and empty shards are ordinary here.
template <int kSharedBytes = 0, typename Arguments>
void launch(void (*kernel)(Arguments), std::int64_t blocks, StreamHandle stream,
            const Arguments& arguments) {
  static_assert(kSharedBytes <= kMaxSharedBytes);
  if (blocks > std::numeric_limits<int>::max()) {
    throw RunError("a buffer is too large for one CUDA launch; use more ranks");
  }
  if (blocks > 0) launch_blocks(kernel, static_cast<int>(blocks), kSharedBytes, stream, arguments);
}

/// Calls Launcher<type, key size, value size>::run for the first compiled size that holds `inputs`.
template <template <DataType, int, int> class Launcher, std::size_t kIndex = 0, typename Arguments>
void launch_for_inputs(const Arguments& arguments, StreamHandle stream) {
  const AttentionInputs& inputs = arguments.inputs;
  if constexpr (kIndex == kCompiledHeadSizes.size()) {
    throw RunError("the CUDA kernels take head sizes up to " + std::to_string(kMaxHeadSize));
  } else {
    constexpr HeadSizes kSizes = kCompiledHeadSizes[kIndex];
    if (inputs.q.dim > kSizes.key || inputs.v.dim > kSizes.value) {
      launch_for_inputs<Launcher, kIndex + 1>(arguments, stream);
    } else if (inputs.q.type == DataType::kBf16) {
      Launcher<DataType::kBf16, kSizes.key, kSizes.value>::run(arguments, stream);
    } else if (inputs.q.type == DataType::kFp16) {
      Launcher<DataType::kFp16, kSizes.key, kSizes.value>::run(arguments, stream);
    } else {
      throw RunError("the CUDA attention kernels take bf16 or fp16, not fp32");
    }
  }
}

}  // namespace attn2d::cuda
