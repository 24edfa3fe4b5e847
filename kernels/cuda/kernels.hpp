#pragma once

#include "attn2d/kernels/arguments.hpp"

struct CUstream_st;

// Each call enqueues kernels on a stream of the current GPU and returns at once. A launch that is
// refused throws RunError. Results have the same bits every time: nothing uses atomics.
namespace attn2d::cuda {

/// The same type as cudaStream_t.
using StreamHandle = CUstream_st*;

/// q, k and v are bf16 or fp16, with head sizes up to kMaxHeadSize, and the scale is positive.
/// Given a `workspace` on the GPU, few queries split their keys over blocks, as in Flash-Decoding.
void attend(const ForwardArguments& arguments, StreamHandle stream, void* workspace = nullptr);
/// 0 where a workspace would not be used.
std::int64_t forward_workspace_bytes(const AttentionInputs& inputs);
void attend_backward(const BackwardArguments& arguments, StreamHandle stream);

void row_dot(const RowDotArguments& arguments, StreamHandle stream);
void combine(const CombineArguments& arguments, StreamHandle stream);

}  // namespace attn2d::cuda
