#pragma once

#include <span>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/kernels/cpu/thread_pool.hpp"

// The forward pass for few queries, which attend() turns to by itself.
namespace attn2d::cpu {

bool suits_decoding(const AttentionInputs& inputs);
std::size_t decode_scratch_bytes(const AttentionInputs& inputs, int threads);
void decode(const ForwardArguments& arguments, std::span<std::byte> scratch, ThreadPool* pool);

}  // namespace attn2d::cpu
