#pragma once

#include <cstddef>
#include <span>
#include <string>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/kernels/cpu/thread_pool.hpp"

// The CPU kernels. Arithmetic is fp32 whatever the data. They keep no state, so any number of
// threads may call them at once, and equal inputs on an equal number of threads give equal bits.
// A null pool means the calling thread.
namespace attn2d::cpu {

/// The scratch memory that a kernel needs on `threads` threads. Only the shapes of q, k and v are
/// read, so their pointers may be null.
std::size_t forward_scratch_bytes(const AttentionInputs& inputs, int threads);
std::size_t backward_scratch_bytes(const AttentionInputs& inputs, int threads);

/// `scratch` may hold anything and have any alignment. Too little of it is a RunError.
void attend(const ForwardArguments& arguments, std::span<std::byte> scratch,
            ThreadPool* pool = nullptr);
void attend_backward(const BackwardArguments& arguments, std::span<std::byte> scratch,
                     ThreadPool* pool = nullptr);

void row_dot(const RowDotArguments& arguments, ThreadPool* pool = nullptr);
void combine(const CombineArguments& arguments, ThreadPool* pool = nullptr);

std::size_t gemm_scratch_bytes(int threads);
void gemm(const GemmArguments& arguments, std::span<std::byte> scratch, ThreadPool* pool = nullptr);

/// The instruction set that the kernels use on this CPU, as in "AVX2".
std::string instruction_set();

}  // namespace attn2d::cpu
