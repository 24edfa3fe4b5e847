// Matrix products in register tiles, and transposes. Included once for each instruction set.
#if defined(ATTN2D_SIMD_MATRIX) == defined(HWY_TARGET_TOGGLE)
#ifdef ATTN2D_SIMD_MATRIX
#undef ATTN2D_SIMD_MATRIX
#else
#define ATTN2D_SIMD_MATRIX
#endif

#include <hwy/highway.h>

#include <algorithm>

#include "attn2d/kernels/cpu/simd/primitives.hpp"

HWY_BEFORE_NAMESPACE();
namespace attn2d::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

inline constexpr int kLanes = HWY_LANES(float);
inline constexpr bool kHas32Registers = HWY_TARGET == HWY_AVX3 || HWY_ARCH_ARM_A64;
// The sums of a register tile, one row of b and one element of a fill 29 of 32 registers, or 15
// of 16.
inline constexpr int kTileRows = 6;
inline constexpr int kTileVectors = kHas32Registers ? 4 : 2;
/// Deeper products are cut, so that a strip of b is no larger than the level 1 cache.
inline constexpr int kMaxDepth = 128;

/// One register tile of c, from `row` down and in the first kVectors vectors of columns. Inlined,
/// it would have its addresses hoisted out of the callers' loops and spilled.
template <int kRows, int kVectors>
HWY_NOINLINE void multiply_tile(const Product& product, int row) {
  const hn::ScalableTag<float> d;
  const std::int64_t row_step = product.a_is_transposed ? 1 : product.a.stride;
  const std::int64_t depth_step = product.a_is_transposed ? product.a.stride : 1;
  const Matrix c = product.c.from_row(row);

  hn::Vec<decltype(d)> sums[kRows][kVectors];
#pragma GCC unroll 32
  for (int i = 0; i < kRows * kVectors; ++i) sums[i / kVectors][i % kVectors] = hn::Zero(d);

  const float* a = product.a.data + row * row_step;
  const float* b = product.b.data;
#pragma GCC unroll 4
  for (int left = product.depth; left > 0; --left, a += depth_step, b += product.b.stride) {
    hn::Vec<decltype(d)> b_row[kVectors];
#pragma GCC unroll 8
    for (int j = 0; j < kVectors; ++j) b_row[j] = hn::Load(d, b + j * kLanes);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const auto a_element = hn::Set(d, a[i * row_step]);
#pragma GCC unroll 8
      for (int j = 0; j < kVectors; ++j) sums[i][j] = hn::MulAdd(a_element, b_row[j], sums[i][j]);
    }
  }

  float* to = c.data;
  if (!product.accumulate) {
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i, to += c.stride) {
#pragma GCC unroll 8
      for (int j = 0; j < kVectors; ++j) hn::Store(sums[i][j], d, to + j * kLanes);
    }
    return;
  }
  hn::Vec<decltype(d)> decay[kVectors];
#pragma GCC unroll 8
  for (int j = 0; j < kVectors; ++j) {
    decay[j] = product.decay ? hn::Load(d, product.decay + j * kLanes) : hn::Set(d, 1.0F);
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i, to += c.stride) {
#pragma GCC unroll 8
    for (int j = 0; j < kVectors; ++j) {
      hn::Store(hn::MulAdd(hn::Load(d, to + j * kLanes), decay[j], sums[i][j]), d, to + j * kLanes);
    }
  }
}

/// Every row of a product that is at most kVectors wide.
template <int kVectors>
void multiply_strip(const Product& strip, Lookahead& lookahead) {
  if constexpr (kVectors * kLanes > kColumnStep) {
    if (strip.columns < kVectors * kLanes) return multiply_strip<kVectors - 1>(strip, lookahead);
  }
  // Four rows still keep the multipliers busy, so eight last rows go as 4 + 4, not as 6 + 1 + 1.
  int row = 0;
  for (; strip.rows - row >= kTileRows && strip.rows - row != 8; row += kTileRows) {
    lookahead.advance();
    multiply_tile<kTileRows, kVectors>(strip, row);
  }
  for (; strip.rows - row >= 4; row += 4) multiply_tile<4, kVectors>(strip, row);
  for (; row < strip.rows; ++row) multiply_tile<1, kVectors>(strip, row);
}

inline void multiply(const Product& product, Lookahead& lookahead) {
  constexpr int kStripWidth = kTileVectors * kLanes;
  const int cuts = (product.depth + kMaxDepth - 1) / kMaxDepth;
  const int cut_depth = (product.depth + cuts - 1) / cuts;
  for (int depth = 0; depth < product.depth; depth += cut_depth) {
    for (int column = 0; column < product.columns; column += kStripWidth) {
      Product strip = product;
      strip.a.data += product.a_is_transposed ? depth * product.a.stride : depth;
      strip.b.data = product.b.row(depth) + column;
      strip.c.data += column;
      strip.columns = std::min(kStripWidth, product.columns - column);
      strip.depth = std::min(cut_depth, product.depth - depth);
      strip.accumulate = product.accumulate || depth > 0;
      strip.decay = product.decay && depth == 0 ? product.decay + column : nullptr;
      multiply_strip<kTileVectors>(strip, lookahead);
    }
  }
}

#if HWY_TARGET == HWY_SCALAR
inline constexpr int kSquare = 1;
HWY_INLINE void transpose_square(Matrix from, Matrix to) { *to.data = *from.data; }
#else
inline constexpr int kSquare = 4;
HWY_INLINE void transpose_square(Matrix from, Matrix to) {
  const hn::Full128<float> d;
  const auto row0 = hn::LoadU(d, from.row(0)), row1 = hn::LoadU(d, from.row(1));
  const auto row2 = hn::LoadU(d, from.row(2)), row3 = hn::LoadU(d, from.row(3));
  const auto even_left = hn::InterleaveLower(d, row0, row2);
  const auto odd_left = hn::InterleaveLower(d, row1, row3);
  const auto even_right = hn::InterleaveUpper(d, row0, row2);
  const auto odd_right = hn::InterleaveUpper(d, row1, row3);
  hn::StoreU(hn::InterleaveLower(d, even_left, odd_left), d, to.row(0));
  hn::StoreU(hn::InterleaveUpper(d, even_left, odd_left), d, to.row(1));
  hn::StoreU(hn::InterleaveLower(d, even_right, odd_right), d, to.row(2));
  hn::StoreU(hn::InterleaveUpper(d, even_right, odd_right), d, to.row(3));
}
#endif

inline void transpose(Matrix from, int rows, int columns, Matrix to) {
  const int square_rows = rows / kSquare * kSquare;
  const int square_columns = columns / kSquare * kSquare;
  for (int row = 0; row < square_rows; row += kSquare) {
    for (int column = 0; column < square_columns; column += kSquare) {
      transpose_square({from.row(row) + column, from.stride}, {to.row(column) + row, to.stride});
    }
  }
  for (int row = 0; row < rows; ++row) {
    for (int column = row < square_rows ? square_columns : 0; column < columns; ++column) {
      to.row(column)[row] = from.row(row)[column];
    }
  }
}

}  // namespace attn2d::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
