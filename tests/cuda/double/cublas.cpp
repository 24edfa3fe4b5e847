#include <cublas_v2.h>

#include "attn2d/kernels/cpu/elements.hpp"
#include "cuda/double/machine.hpp"
#include "cuda/emulator/device_memory.hpp"

struct cublasContext : attn2d::emulator::Resource {
  cudaStream_t stream = nullptr;
};

namespace attn2d::emulator {
namespace {

template <typename Body>
cublasStatus_t cublas_call(Body body) {
  return Machine::call(CUBLAS_STATUS_INVALID_VALUE, [&](Machine& machine) {
    body(machine);
    return CUBLAS_STATUS_SUCCESS;
  });
}

class ColumnMajor {
 public:
  ColumnMajor(const void* data, cudaDataType type, int rows, int columns, int stride)
      : data_(const_cast<void*>(data)), stride_(stride) {
    if (type != CUDA_R_32F) type_ = type == CUDA_R_16BF ? DataType::kBf16 : DataType::kFp16;
    const std::size_t bytes = (index_of(rows - 1, columns - 1) + 1) * element_bytes(type_);
    insist(stride >= rows && is_device_memory(Machine::current_gpu, data, bytes),
           "a matrix outside its allocation");
  }

  float get(int row, int column) const {
    return cpu::load_element(data_, type_, index_of(row, column));
  }
  void set(int row, int column, float value) const {
    cpu::store_element(data_, type_, index_of(row, column), value);
  }

 private:
  std::int64_t index_of(int row, int column) const { return std::int64_t{column} * stride_ + row; }

  void* data_;
  DataType type_ = DataType::kFp32;
  int stride_;
};

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" {

const char* cublasGetStatusString(cublasStatus_t /*status*/) {
  return "an error from the cuBLAS double";
}

cublasStatus_t cublasCreate_v2(cublasHandle_t* handle) {
  return cublas_call([&](Machine& machine) { *handle = &machine.make<cublasContext>(); });
}

cublasStatus_t cublasDestroy_v2(cublasHandle_t handle) {
  return cublas_call([&](Machine&) { live(handle).released = true; });
}

cublasStatus_t cublasSetStream_v2(cublasHandle_t handle, cudaStream_t stream) {
  return cublas_call([&](Machine&) { live(handle).stream = stream; });
}

cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t a_op, cublasOperation_t b_op,
                            int m, int n, int k, const void* alpha, const void* a,
                            cudaDataType a_type, int a_stride, const void* b, cudaDataType b_type,
                            int b_stride, const void* beta, void* c, cudaDataType c_type,
                            int c_stride, cublasComputeType_t compute,
                            cublasGemmAlgo_t /*algorithm*/) {
  return cublas_call([&](Machine& machine) {
    insist(a_op == CUBLAS_OP_N && b_op == CUBLAS_OP_N && compute == CUBLAS_COMPUTE_32F &&
               *static_cast<const float*>(alpha) == 1 && *static_cast<const float*>(beta) == 0,
           "the double knows only the plain product");
    const ColumnMajor left(a, a_type, m, k, a_stride);
    const ColumnMajor right(b, b_type, k, n, b_stride);
    const ColumnMajor product(c, c_type, m, n, c_stride);
    machine.enqueue_action(machine.queue_of(live(handle).stream), [=] {
      for (int row = 0; row < m; ++row) {
        for (int column = 0; column < n; ++column) {
          float sum = 0;
          for (int i = 0; i < k; ++i) sum += left.get(row, i) * right.get(i, column);
          product.set(row, column, sum);
        }
      }
    });
  });
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

}  // namespace attn2d::emulator
