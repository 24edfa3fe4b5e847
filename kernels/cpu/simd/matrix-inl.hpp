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

using FloatTag = hn::ScalableTag<float>;
using Floats = hn::Vec<FloatTag>;
inline constexpr int kLanes = HWY_LANES(float);
inline constexpr bool kHas32Registers = HWY_TARGET == HWY_AVX3 || HWY_ARCH_ARM_A64;
// The sums of a register tile, one row of b and one element of a fill 28 of 32 registers, or 15
// of 16.
inline constexpr int kTileRows = kHas32Registers ? 8 : 6;
inline constexpr int kTileVectors = kHas32Registers ? 3 : 2;
/// Deeper products are cut, so that a strip of b is no larger than the level 1 cache.
inline constexpr int kMaxDepth = 128;

/// Sums of products, in registers.
template <int kRows, int kVectors>
class RegisterTile {
 public:
  HWY_INLINE RegisterTile() {
#pragma GCC unroll 32
    for (auto& sum : sums_) sum = hn::Zero(FloatTag());
  }

  /// Adds a column of a, whose elements are `row_step` apart, times a row of b.
  HWY_INLINE void add(const float* a, std::int64_t row_step, const float* b) {
    const FloatTag d;
    Floats b_row[kVectors];
#pragma GCC unroll 8
    for (int j = 0; j < kVectors; ++j) b_row[j] = hn::Load(d, b + j * kLanes);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const Floats a_element = hn::Set(d, a[i * row_step]);
#pragma GCC unroll 8
      for (int j = 0; j < kVectors; ++j) sum(i, j) = hn::MulAdd(a_element, b_row[j], sum(i, j));
    }
  }

  HWY_INLINE void store(Matrix c) {
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i, c.data += c.stride) {
#pragma GCC unroll 8
      for (int j = 0; j < kVectors; ++j) hn::Store(sum(i, j), FloatTag(), c.data + j * kLanes);
    }
  }

  HWY_INLINE void add_onto(Matrix c, const float* decay) {
    const FloatTag d;
    Floats factors[kVectors];
#pragma GCC unroll 8
    for (int j = 0; j < kVectors; ++j) {
      factors[j] = decay ? hn::Load(d, decay + j * kLanes) : hn::Set(d, 1.0F);
    }
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i, c.data += c.stride) {
#pragma GCC unroll 8
      for (int j = 0; j < kVectors; ++j) {
        float* const to = c.data + j * kLanes;
        hn::Store(hn::MulAdd(hn::Load(d, to), factors[j], sum(i, j)), d, to);
      }
    }
  }

 private:
  HWY_INLINE Floats& sum(int row, int vector) { return sums_[row * kVectors + vector]; }

  Floats sums_[kRows * kVectors];
};

/// The `rows` of c, a multiple of kRows, in its first kVectors vectors of columns. Inlined, it
/// would have its addresses hoisted out of the callers' loops and spilled.
template <int kRows, int kVectors, bool kTransposed>
HWY_NOINLINE void multiply_tiles(const Product& product, RowRange rows, Lookahead& lookahead) {
  constexpr int kStepsAhead = 16;
  const std::int64_t row_step = kTransposed ? 1 : product.a.stride;
  const std::int64_t depth_step = kTransposed ? product.a.stride : 1;
  const std::int64_t b_stride = product.b.stride;
  for (int row = rows.begin; row < rows.end; row += kRows) {
    lookahead.advance();
    RegisterTile<kRows, kVectors> tile;
    const float* a = product.a.data + row * row_step;
    const float* b = product.b.data;
#pragma GCC unroll 2
    for (int left = product.depth; left > 0; --left, a += depth_step, b += b_stride) {
      // Each step meets another cache line of a, too far on for the processor to foresee.
      if constexpr (kTransposed) __builtin_prefetch(a + kStepsAhead * depth_step);
      tile.add(a, row_step, b);
    }
    if (product.accumulate) {
      tile.add_onto(product.c.from_row(row), product.decay);
    } else {
      tile.store(product.c.from_row(row));
    }
  }
}

/// Every row of a product that is at most kVectors wide.
template <int kVectors, bool kTransposed>
void multiply_strip(const Product& strip, Lookahead& lookahead) {
  if constexpr (kVectors > 1) {
    if (strip.columns < kVectors * kLanes) {
      return multiply_strip<kVectors - 1, kTransposed>(strip, lookahead);
    }
  }
  // Four rows still keep the multipliers busy, so eight last rows never go as 6 + 1 + 1.
  int whole = strip.rows / kTileRows * kTileRows;
  if (kTileRows == 6 && whole > 0 && strip.rows - whole == 2) whole -= kTileRows;
  const int fours = whole + (strip.rows - whole) / 4 * 4;
  multiply_tiles<kTileRows, kVectors, kTransposed>(strip, {0, whole}, lookahead);
  if (whole == strip.rows) return;
  multiply_tiles<4, kVectors, kTransposed>(strip, {whole, fours}, lookahead);
  multiply_tiles<1, kVectors, kTransposed>(strip, {fours, strip.rows}, lookahead);
}

/// A strip of one vector would wait for its loads, so four last vectors go as 2 + 2.
constexpr int strip_width(int columns_left) {
  return columns_left == 4 * kLanes ? 2 * kLanes : std::min(columns_left, kTileVectors * kLanes);
}

inline void multiply(const Product& product, Lookahead& lookahead) {
  const auto multiply_part = product.a_is_transposed ? multiply_strip<kTileVectors, true>
                                                     : multiply_strip<kTileVectors, false>;
  const int cuts = (product.depth + kMaxDepth - 1) / kMaxDepth;
  const int cut_depth = (product.depth + cuts - 1) / cuts;
  for (int depth = 0; depth < product.depth; depth += cut_depth) {
    Product strip = product;
    strip.a.data += product.a_is_transposed ? depth * product.a.stride : depth;
    strip.depth = std::min(cut_depth, product.depth - depth);
    strip.accumulate = product.accumulate || depth > 0;
    for (int column = 0; column < product.columns; column += strip.columns) {
      strip.b.data = product.b.row(depth) + column;
      strip.c.data = product.c.data + column;
      strip.columns = strip_width(product.columns - column);
      strip.decay = product.decay && depth == 0 ? product.decay + column : nullptr;
      multiply_part(strip, lookahead);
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
