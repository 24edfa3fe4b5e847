#pragma once

#include <cuda_runtime_api.h>
#include <fmt/core.h>

#include <memory>
#include <type_traits>

#include "attn2d/support/errors.hpp"

namespace attn2d::cuda {

/// `doing` completes "CUDA failed while ...".
inline void check(cudaError_t status, const char* doing) {
  if (status == cudaSuccess) return;
  throw RunError(fmt::format("CUDA failed while {}: {}", doing, cudaGetErrorString(status)));
}

/// Nothing can be done about a failure to release, so its status is dropped.
template <auto kRelease>
struct Releaser {
  template <typename Handle>
  void operator()(Handle handle) const {
    kRelease(handle);
  }
};

template <typename Handle, auto kRelease>
using Owned = std::unique_ptr<std::remove_pointer_t<Handle>, Releaser<kRelease>>;

inline Owned<cudaEvent_t, cudaEventDestroy> make_event() {
  cudaEvent_t event = nullptr;
  check(cudaEventCreate(&event), "creating an event");
  return Owned<cudaEvent_t, cudaEventDestroy>(event);
}

}  // namespace attn2d::cuda
