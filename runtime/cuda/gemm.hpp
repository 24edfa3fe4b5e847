#pragma once

#include <cublas_v2.h>

#include "attn2d/runtime/cuda/handles.hpp"
#include "attn2d/runtime/device.hpp"

namespace attn2d::cuda {

/// cuBLAS on one stream. The probe times it, and not a kernel of ours, because training uses it.
class Gemm {
 public:
  explicit Gemm(cudaStream_t stream);

  void launch(const GemmArguments& gemm);

 private:
  Owned<cublasHandle_t, cublasDestroy> handle_;
};

}  // namespace attn2d::cuda
