#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/cuda/tiling.hpp"
#include "cuda/emulator/thread.hpp"

#define ATTN2D_DEVICE inline
#define ATTN2D_KERNEL

// Stands in for kernels/cuda/ptx.cuh, function for function.
namespace attn2d::cuda {

inline int thread_index() { return emulator::running.thread; }
inline int block_index() { return emulator::running.block; }
inline void sync_block() { emulator::stop_for({.instruction = emulator::Instruction::kSyncBlock}); }
inline void sync_warp() { emulator::stop_for({.instruction = emulator::Instruction::kSyncWarp}); }
inline float shuffle_xor(float value, int lane_mask) {
  emulator::stop_for(
      {.instruction = emulator::Instruction::kShuffleXor, .integer = lane_mask, .floats = &value});
  return value;
}

inline float fast_exp2(float exponent) {
  const float power = std::exp2(exponent);
  return power < std::numeric_limits<float>::min() ? 0 : power;
}

template <DataType kType>
std::uint32_t pack_pair(float low, float high) {
  const float pair[2] = {low, high};
  std::uint16_t bits[2];
  cpu::from_floats(pair, 2, kType, bits);
  return bits[0] | std::uint32_t{bits[1]} << 16;
}

template <DataType kType>
float widen(std::uint16_t bits) {
  return emulator::widening_table(kType == DataType::kBf16)[bits];
}

template <typename Value>
Value load_global(const void* address) {
  emulator::check_global(address, sizeof(Value), alignof(Value));
  Value value;
  std::memcpy(&value, address, sizeof(Value));
  return value;
}
template <typename Value>
void store_global(void* address, Value value) {
  emulator::check_global(address, sizeof(Value), alignof(Value));
  std::memcpy(address, &value, sizeof(Value));
}

template <typename Value>
Value load_shared(int offset) {
  Value value;
  std::memcpy(&value, emulator::shared_at(offset, sizeof(Value)), sizeof(Value));
  return value;
}
template <typename Value>
void store_shared(int offset, Value value) {
  std::memcpy(emulator::shared_at(offset, sizeof(Value)), &value, sizeof(Value));
}

template <int kBytes>
void copy_async(int offset, const void* source, bool present) {
  emulator::start_copy(offset, source, kBytes, present);
}
inline void commit_copies() { emulator::commit_started_copies(); }
inline void wait_for_copies() { emulator::land_committed_copies(); }

inline void load_matrices(std::uint32_t (&fragment)[4], int offset) {
  emulator::stop_for({.instruction = emulator::Instruction::kLoadMatrices,
                      .integer = offset,
                      .fragment = fragment});
}
inline void load_matrices_transposed(std::uint32_t (&fragment)[4], int offset) {
  emulator::stop_for({.instruction = emulator::Instruction::kLoadMatricesTransposed,
                      .integer = offset,
                      .fragment = fragment});
}

template <DataType kType>
void mma(float (&c)[4], const std::uint32_t (&a)[4], std::uint32_t b0, std::uint32_t b1) {
  using emulator::Instruction;
  emulator::stop_for(
      {.instruction = kType == DataType::kBf16 ? Instruction::kMmaBf16 : Instruction::kMmaFp16,
       .floats = c,
       .a = a,
       .b = {b0, b1}});
}

template <typename Arguments>
void launch_blocks(void (*kernel)(Arguments), int blocks, int shared_bytes, StreamHandle stream,
                   Arguments arguments) {
  stream->submit({blocks, shared_bytes, [kernel, arguments] { kernel(arguments); }});
}

}  // namespace attn2d::cuda
