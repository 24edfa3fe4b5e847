#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <cstdint>
#include <string>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/cuda/tiling.hpp"
#include "attn2d/support/errors.hpp"

#define ATTN2D_DEVICE __device__ __forceinline__
#define ATTN2D_KERNEL __global__ __launch_bounds__(kThreadsPerBlock)

// One wrapper for each instruction. No test can execute this file, so it holds no logic.
// Shared memory is addressed by byte offset from the start of the block's.
namespace attn2d::cuda {

ATTN2D_DEVICE int thread_index() { return threadIdx.x; }
ATTN2D_DEVICE int block_index() { return blockIdx.x; }
ATTN2D_DEVICE void sync_block() { __syncthreads(); }
ATTN2D_DEVICE void sync_warp() { __syncwarp(); }
ATTN2D_DEVICE float shuffle_xor(float value, int lane_mask) {
  return __shfl_xor_sync(0xffffffffU, value, lane_mask);
}

ATTN2D_DEVICE float fast_exp2(float exponent) {
  float power;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(exponent));
  return power;
}

/// Rounds two numbers to nearest and joins them.
template <DataType kType>
ATTN2D_DEVICE std::uint32_t pack_pair(float low, float high) {
  std::uint32_t pair;
  if constexpr (kType == DataType::kBf16) {
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  } else {
    asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  }
  return pair;
}

template <DataType kType>
ATTN2D_DEVICE float widen(std::uint16_t bits) {
  if constexpr (kType == DataType::kBf16) {
    return __bfloat162float(__ushort_as_bfloat16(bits));
  } else {
    return __half2float(__ushort_as_half(bits));
  }
}

template <typename Value>
ATTN2D_DEVICE Value load_global(const void* address) {
  return *static_cast<const Value*>(address);
}
template <typename Value>
ATTN2D_DEVICE void store_global(void* address, Value value) {
  *static_cast<Value*>(address) = value;
}

ATTN2D_DEVICE char* shared_memory() {
  extern __shared__ __align__(128) char block_memory[];
  return block_memory;
}
ATTN2D_DEVICE std::uint32_t shared_address(int offset) {
  return static_cast<std::uint32_t>(__cvta_generic_to_shared(shared_memory())) + offset;
}
template <typename Value>
ATTN2D_DEVICE Value load_shared(int offset) {
  return *reinterpret_cast<const Value*>(shared_memory() + offset);
}
template <typename Value>
ATTN2D_DEVICE void store_shared(int offset, Value value) {
  *reinterpret_cast<Value*>(shared_memory() + offset) = value;
}

/// Starts a copy of 4 or 16 bytes to shared memory. Unless `present`, it writes zeros instead.
template <int kBytes>
ATTN2D_DEVICE void copy_async(int offset, const void* source, bool present) {
  const std::uint32_t target = shared_address(offset);
  const std::uint64_t global = __cvta_generic_to_global(source);
  const int source_bytes = present ? kBytes : 0;
  if constexpr (kBytes == 16) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
                 :
                 : "r"(target), "l"(global), "r"(source_bytes)
                 : "memory");
  } else {
    static_assert(kBytes == 4);
    asm volatile("cp.async.ca.shared.global [%0], [%1], 4, %2;"
                 :
                 : "r"(target), "l"(global), "r"(source_bytes)
                 : "memory");
  }
}
ATTN2D_DEVICE void commit_copies() { asm volatile("cp.async.commit_group;" : : : "memory"); }
/// Waits for the copies that this thread has committed.
ATTN2D_DEVICE void wait_for_copies() { asm volatile("cp.async.wait_group 0;" : : : "memory"); }

/// Loads four 8x8 matrices of 16-bit elements. Lane 8j + r names row r of matrix j.
ATTN2D_DEVICE void load_matrices(std::uint32_t (&fragment)[4], int offset) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(fragment[0]), "=r"(fragment[1]), "=r"(fragment[2]), "=r"(fragment[3])
               : "r"(shared_address(offset))
               : "memory");
}
ATTN2D_DEVICE void load_matrices_transposed(std::uint32_t (&fragment)[4], int offset) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(fragment[0]), "=r"(fragment[1]), "=r"(fragment[2]), "=r"(fragment[3])
               : "r"(shared_address(offset))
               : "memory");
}

/// c (16x8) += a (16x16) b (16x8).
template <DataType kType>
ATTN2D_DEVICE void mma(float (&c)[4], const std::uint32_t (&a)[4], std::uint32_t b0,
                       std::uint32_t b1) {
  if constexpr (kType == DataType::kBf16) {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
  } else {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
  }
}

template <typename Arguments>
void launch_blocks(void (*kernel)(Arguments), int blocks, int shared_bytes, StreamHandle stream,
                   Arguments arguments) {
  const void* const function = reinterpret_cast<const void*>(kernel);
  void* parameters[] = {&arguments};
  // More than 48 KiB has to be asked for, on each GPU.
  cudaError_t status =
      cudaFuncSetAttribute(function, cudaFuncAttributeMaxDynamicSharedMemorySize, shared_bytes);
  if (status == cudaSuccess) {
    status = cudaLaunchKernel(function, dim3(blocks), dim3(kThreadsPerBlock), parameters,
                              shared_bytes, stream);
  }
  if (status != cudaSuccess) {
    throw RunError(std::string("cannot launch a CUDA kernel: ") + cudaGetErrorString(status));
  }
}

}  // namespace attn2d::cuda
