#include "attn2d/runtime/cuda/gemm.hpp"

namespace attn2d::cuda {
namespace {

void check_cublas(cublasStatus_t status, const char* doing) {
  if (status == CUBLAS_STATUS_SUCCESS) return;
  throw RunError(fmt::format("cuBLAS failed while {}: {}", doing, cublasGetStatusString(status)));
}

cudaDataType cublas_type_of(DataType type) {
  if (type == DataType::kFp32) return CUDA_R_32F;
  return type == DataType::kBf16 ? CUDA_R_16BF : CUDA_R_16F;
}

}  // namespace

Gemm::Gemm(cudaStream_t stream) {
  cublasHandle_t handle = nullptr;
  check_cublas(cublasCreate(&handle), "starting");
  handle_.reset(handle);
  check_cublas(cublasSetStream(handle, stream), "choosing a stream");
}

void Gemm::launch(const GemmArguments& gemm) {
  const float one = 1;
  const float zero = 0;
  const cudaDataType type = cublas_type_of(gemm.type);
  // cuBLAS is column-major, so it sees every matrix transposed: c^T = b^T a^T.
  check_cublas(cublasGemmEx(handle_.get(), CUBLAS_OP_N, CUBLAS_OP_N, gemm.n, gemm.m, gemm.k, &one,
                            gemm.b, type, gemm.n, gemm.a, type, gemm.k, &zero, gemm.c, type, gemm.n,
                            CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT),
               "multiplying");
}

}  // namespace attn2d::cuda
