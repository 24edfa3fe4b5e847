#include "cuda/emulator/warp.hpp"

#include <cstring>
#include <numeric>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"

// The fragment layouts of the PTX ISA. For lane L, group = L / 4 and member = L % 4; element i of a
// 16-bit fragment is in register i / 2, an even i in the low half.
namespace attn2d::emulator {
namespace {

using cuda::kWarpSize;

std::vector<float> all_values_of(DataType type) {
  std::vector<std::uint16_t> patterns(1 << 16);
  std::iota(patterns.begin(), patterns.end(), 0);
  std::vector<float> values(patterns.size());
  cpu::to_floats(patterns.data(), type, std::ssize(patterns), values.data());
  return values;
}

std::uint16_t element_of(const std::uint32_t* registers, int i) {
  return registers[i / 2] >> (16 * (i % 2));
}

/// mma.m16n8k16.row.col
void execute_mma(const WarpOperands& lanes, const float* value_of) {
  float a[16][16];
  float b[16][8];
  float c[16][8];
  for (int lane = 0; lane < kWarpSize; ++lane) {
    const int group = lane / 4;
    const int member = lane % 4;
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) {
      a[group + 8 * (i / 2 % 2)][2 * member + i % 2 + 8 * (i / 4)] =
          value_of[element_of(lanes[lane].a, i)];
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      b[2 * member + i % 2 + 8 * (i / 2)][group] = value_of[element_of(lanes[lane].b.data(), i)];
      c[group + 8 * (i / 2)][2 * member + i % 2] = lanes[lane].floats[i];
    }
  }
  for (int k = 0; k < 16; ++k) {
#pragma GCC unroll 16
    for (int m = 0; m < 16; ++m) {
      for (int n = 0; n < 8; ++n) c[m][n] += a[m][k] * b[k][n];
    }
  }
  for (int lane = 0; lane < kWarpSize; ++lane) {
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      lanes[lane].floats[i] = c[lane / 4 + 8 * (i / 2)][2 * (lane % 4) + i % 2];
    }
  }
}

/// ldmatrix.m8n8.x4
void execute_load_matrices(const WarpOperands& lanes, bool transposed, std::span<const char> shared,
                           Statistics& statistics) {
  constexpr int kRowBytes = 16;
  constexpr int kRowsAcrossBanks = 8;
  for (int j = 0; j < 4; ++j) {
    std::uint16_t matrix[8][8];
    std::array<int, kRowsAcrossBanks> rows_in_banks{};
    for (int row = 0; row < 8; ++row) {
      const int offset = lanes[8 * j + row].integer;
      if (offset % kRowBytes != 0) throw Violation("a misaligned ldmatrix");
      if (offset < 0 || offset + kRowBytes > std::ssize(shared)) {
        throw Violation("an ldmatrix outside shared memory");
      }
      std::memcpy(matrix[row], &shared[offset], kRowBytes);
      if (rows_in_banks[offset / kRowBytes % kRowsAcrossBanks]++ > 0) ++statistics.bank_conflicts;
    }
    for (int lane = 0; lane < kWarpSize; ++lane) {
      const auto half = [&](int h) -> std::uint32_t {
        const int along = 2 * (lane % 4) + h;
        return transposed ? matrix[along][lane / 4] : matrix[lane / 4][along];
      };
      lanes[lane].fragment[j] = half(0) | half(1) << 16;
    }
  }
}

void execute_shuffle_xor(const WarpOperands& lanes) {
  std::array<float, kWarpSize> values{};
  for (int lane = 0; lane < kWarpSize; ++lane) values[lane] = *lanes[lane].floats;
  for (int lane = 0; lane < kWarpSize; ++lane) {
    *lanes[lane].floats = values.at(lane ^ lanes[lane].integer);
  }
}

}  // namespace

const float* widening_table(bool is_bf16) {
  static const std::vector<float> bf16 = all_values_of(DataType::kBf16);
  static const std::vector<float> fp16 = all_values_of(DataType::kFp16);
  return is_bf16 ? bf16.data() : fp16.data();
}

void execute(const WarpOperands& lanes, std::span<const char> shared, Statistics& statistics) {
  const Instruction instruction = lanes[0].instruction;
  for (const Operands& lane : lanes) {
    if (lane.instruction != instruction) {
      throw Violation("a warp-wide instruction without all 32 lanes");
    }
  }
  switch (instruction) {
    case Instruction::kMmaBf16:
    case Instruction::kMmaFp16:
      ++statistics.mma_instructions;
      return execute_mma(lanes, widening_table(instruction == Instruction::kMmaBf16));
    case Instruction::kLoadMatrices:
      return execute_load_matrices(lanes, false, shared, statistics);
    case Instruction::kLoadMatricesTransposed:
      return execute_load_matrices(lanes, true, shared, statistics);
    case Instruction::kShuffleXor:
      return execute_shuffle_xor(lanes);
    case Instruction::kSyncWarp:
    case Instruction::kSyncBlock:
    case Instruction::kExit:
      return;
  }
}

}  // namespace attn2d::emulator
