#pragma once

#include <cstdint>

#include "attn2d/kernels/cuda/shared_tile.cuh"

namespace attn2d::cuda {

ATTN2D_DEVICE int lane_index() { return thread_index() & (kWarpSize - 1); }
ATTN2D_DEVICE int warp_index() { return thread_index() / kWarpSize; }

/// A thread holds one row of every eight, in its `slot`s; four neighbouring lanes share a row.
ATTN2D_DEVICE int row_of_slot(int slot) { return 8 * slot + lane_index() / 4; }

/// One number for each row of a register tile that this thread has a part of.
template <int kRows>
struct RowValues {
  static constexpr int kSlots = kRows / 8;
  float values[kSlots];

  ATTN2D_DEVICE explicit RowValues(float value) {
#pragma unroll
    for (int slot = 0; slot < kSlots; ++slot) values[slot] = value;
  }
  ATTN2D_DEVICE float& operator[](int slot) { return values[slot]; }
};

ATTN2D_DEVICE float max_across_row(float value) {
  value = fmaxf(value, shuffle_xor(value, 1));
  return fmaxf(value, shuffle_xor(value, 2));
}
ATTN2D_DEVICE float sum_across_row(float value) {
  value += shuffle_xor(value, 1);
  return value + shuffle_xor(value, 2);
}

/// An fp32 tile spread over a warp as 16x8 mma accumulators. It starts as zeros.
template <int kRows, int kColumns>
struct RegisterTile {
  static_assert(kRows % 16 == 0 && kColumns % 16 == 0);
  static constexpr int kSlots = kRows / 8;
  static constexpr int kEntries = kColumns / 4;  ///< of one row, in one thread

  float fragments[kRows / 16][kColumns / 8][4] = {};

  ATTN2D_DEVICE float& at(int slot, int entry) {
    return fragments[slot / 2][entry / 2][slot % 2 * 2 + entry % 2];
  }
  /// Calls visit(slot, entry) for every element that this thread holds.
  template <typename Visit>
  ATTN2D_DEVICE static void for_each(Visit visit) {
#pragma unroll
    for (int slot = 0; slot < kSlots; ++slot) {
#pragma unroll
      for (int entry = 0; entry < kEntries; ++entry) visit(slot, entry);
    }
  }
};

ATTN2D_DEVICE int column_of_entry(int entry) {
  return entry / 2 * 8 + entry % 2 + lane_index() % 4 * 2;
}

/// What a lane gives ldmatrix for the 16x16 square (`down`, `across`) of a tile, for the square's
/// quarters to arrive column by column or row by row.
enum class QuarterOrder : std::uint8_t { kByColumns, kByRows };
template <QuarterOrder kOrder, typename Tile>
ATTN2D_DEVICE int square_offset(Tile tile, int down, int across) {
  constexpr int kPanelSquares = kPanelColumns / 16;
  const int quarter = lane_index() / 8;
  const int lower = kOrder == QuarterOrder::kByColumns ? quarter % 2 : quarter / 2;
  const int right = kOrder == QuarterOrder::kByColumns ? quarter / 2 : quarter % 2;
  return tile.chunk_offset(16 * down, 8 * lower + lane_index() % 8, across / kPanelSquares,
                           across % kPanelSquares * 2 + right);
}

/// Adds a times the 16x16 square b to a strip of 16 rows, at its square `across`.
template <DataType kType, int kFragments>
ATTN2D_DEVICE void multiply_square(float (&strip)[kFragments][4], int across,
                                   const std::uint32_t (&a)[4], const std::uint32_t (&b)[4]) {
  mma<kType>(strip[2 * across], a, b[0], b[1]);
  mma<kType>(strip[2 * across + 1], a, b[2], b[3]);
}

/// left right^T.
template <DataType kType, int kRows, int kColumns, int kDepth>
ATTN2D_DEVICE RegisterTile<kRows, kColumns> times_transpose(SharedTile<kRows, kDepth> left,
                                                            SharedTile<kColumns, kDepth> right) {
  RegisterTile<kRows, kColumns> product;
#pragma unroll
  for (int k = 0; k < kDepth / 16; ++k) {
    std::uint32_t a[kRows / 16][4];
#pragma unroll
    for (int m = 0; m < kRows / 16; ++m) {
      load_matrices(a[m], square_offset<QuarterOrder::kByColumns>(left, m, k));
    }
#pragma unroll
    for (int n = 0; n < kColumns / 16; ++n) {
      std::uint32_t b[4];
      load_matrices(b, square_offset<QuarterOrder::kByRows>(right, n, k));
#pragma unroll
      for (int m = 0; m < kRows / 16; ++m) multiply_square<kType>(product.fragments[m], n, a[m], b);
    }
  }
  return product;
}

/// sum += left right, with `left` rounded to kType, over the first kColumns columns of `right`.
template <DataType kType, int kRows, int kColumns, int kDepth, int kRightColumns>
ATTN2D_DEVICE void add_product(RegisterTile<kRows, kColumns>& sum,
                               const RegisterTile<kRows, kDepth>& left,
                               SharedTile<kDepth, kRightColumns> right) {
  static_assert(kColumns <= kRightColumns);
#pragma unroll
  for (int k = 0; k < kDepth / 16; ++k) {
    // Two neighbouring accumulators are laid out as one left operand: no lane exchanges anything.
    std::uint32_t a[kRows / 16][4];
#pragma unroll
    for (int m = 0; m < kRows / 16; ++m) {
#pragma unroll
      for (int quarter = 0; quarter < 4; ++quarter) {
        const float* pair = &left.fragments[m][2 * k + quarter / 2][quarter % 2 * 2];
        a[m][quarter] = pack_pair<kType>(pair[0], pair[1]);
      }
    }
#pragma unroll
    for (int n = 0; n < kColumns / 16; ++n) {
      std::uint32_t b[4];
      load_matrices_transposed(b, square_offset<QuarterOrder::kByColumns>(right, k, n));
#pragma unroll
      for (int m = 0; m < kRows / 16; ++m) multiply_square<kType>(sum.fragments[m], n, a[m], b);
    }
  }
}

/// Writes the part of a tile that lies within a matrix of kType or fp32.
template <DataType kType, int kRows, int kColumns>
ATTN2D_DEVICE void store(RegisterTile<kRows, kColumns>& tile, const GlobalMatrix& matrix,
                         int first_row) {
  const auto for_each_inside = [&](int entry_step, auto write) {
    tile.for_each([&](int slot, int entry) {
      const int row = first_row + row_of_slot(slot);
      const int column = column_of_entry(entry);
      if (entry % entry_step == 0 && row < matrix.rows && column < matrix.columns) {
        write(matrix.row(row), column, &tile.at(slot, entry));
      }
    });
  };
  if (matrix.type == DataType::kFp32) {
    for_each_inside(1, [](char* row, int column, const float* value) {
      store_floats<1>(row, DataType::kFp32, column, {{*value}});
    });
  } else if (matrix.is_aligned(2 * kInputBytes)) {
    for_each_inside(2, [](char* row, int column, const float* pair) {
      store_global(row + column * kInputBytes, pack_pair<kType>(pair[0], pair[1]));
    });
  } else {
    for_each_inside(1, [](char* row, int column, const float* value) {
      store_floats<1>(row, kType, column, {{*value}});
    });
  }
}

}  // namespace attn2d::cuda
