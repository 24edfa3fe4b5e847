#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "attn2d/kernels/cuda/tiling.hpp"
#include "cuda/emulator/grid.hpp"

namespace attn2d::emulator {

/// What a thread stops for, because it needs other threads.
enum class Instruction : std::uint8_t {
  kMmaBf16,
  kMmaFp16,
  kLoadMatrices,
  kLoadMatricesTransposed,
  kShuffleXor,
  kSyncWarp,
  kSyncBlock,
  kExit,
};

/// One lane's part in an instruction.
struct Operands {
  Instruction instruction = Instruction::kExit;
  int integer = 0;                    ///< an offset in shared memory, or a lane mask
  float* floats = nullptr;            ///< read and written
  const std::uint32_t* a = nullptr;   ///< of an mma
  std::array<std::uint32_t, 2> b{};   ///< of an mma
  std::uint32_t* fragment = nullptr;  ///< written by an ldmatrix
};
using WarpOperands = std::array<Operands, cuda::kWarpSize>;

/// Carries out the instruction at which all 32 lanes have stopped. Throws Violation.
void execute(const WarpOperands& lanes, std::span<const char> shared, Statistics& statistics);

/// The value of each bit pattern of bf16 or fp16.
const float* widening_table(bool is_bf16);

}  // namespace attn2d::emulator
