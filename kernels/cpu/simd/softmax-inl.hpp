// Masks, softmax and its gradient on a tile of scores. Included once for each instruction set.
#if defined(ATTN2D_SIMD_SOFTMAX) == defined(HWY_TARGET_TOGGLE)
#ifdef ATTN2D_SIMD_SOFTMAX
#undef ATTN2D_SIMD_SOFTMAX
#else
#define ATTN2D_SIMD_SOFTMAX
#endif

#include <hwy/highway.h>

#include <limits>
#include <numbers>

#include "attn2d/kernels/cpu/simd/matrix-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace attn2d::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

/// As many exponentials as fit the registers together.
inline constexpr int kLockstep = kHas32Registers ? 4 : 2;

/// 2^(x * factor) for x <= 0, to 2e-7 and in half the instructions of Highway's general Exp.
/// Results under 2^-80 become zero: they add nothing to a softmax, and products with them would be
/// subnormal, which x86 computes a hundred times more slowly.
class Exp2 {
 public:
  HWY_INLINE explicit Exp2(float factor)
      : factor_(hn::Set(FloatTag(), factor)), cutoff_(hn::Set(FloatTag(), -80 / factor)) {}

  /// In place. Several vectors go in lockstep, as each step has to wait for the one before.
  template <int kCount>
  HWY_INLINE void apply(Floats (&x)[kCount]) const {
    // A minimax fit of 2^fraction on [-1/2, 1/2] that is exact at 0, highest power first.
    constexpr float kPolynomial[] = {1.32647271e-3F, 9.67151286e-3F, 5.55073375e-2F,
                                     0.240222421F,   0.693146978F,   1};
    const FloatTag d;
    // Adding this rounds to a whole number, and leaves its biased exponent in the lowest bits.
    const Floats rounder = hn::Set(d, 0x1.8p23F + 127);
    Floats whole[kCount], fraction[kCount], power[kCount];
#pragma GCC unroll 8
    for (int i = 0; i < kCount; ++i) {
      whole[i] = hn::MulAdd(x[i], factor_, rounder);
      fraction[i] = hn::MulSub(x[i], factor_, hn::Sub(whole[i], rounder));
      power[i] = hn::Set(d, kPolynomial[0]);
    }
#pragma GCC unroll 8
    for (int term = 1; term < 6; ++term) {
#pragma GCC unroll 8
      for (int i = 0; i < kCount; ++i)
        power[i] = hn::MulAdd(fraction[i], power[i], hn::Set(d, kPolynomial[term]));
    }
#pragma GCC unroll 8
    for (int i = 0; i < kCount; ++i) {
      const auto exponent =
          hn::ShiftLeft<23>(hn::BitCast(hn::RebindToSigned<FloatTag>(), whole[i]));
      x[i] = hn::IfThenZeroElse(hn::Lt(x[i], cutoff_), hn::Mul(power[i], hn::BitCast(d, exponent)));
    }
  }

 private:
  Floats factor_, cutoff_;
};

/// Sets hidden scores to -inf.
inline void apply_mask(const ScoreTile& tile) {
  if (tile.mask == nullptr) return;
  const FloatTag d;
  const hn::RebindToSigned<FloatTag> rows;
  const Floats hidden = hn::Set(d, -std::numeric_limits<float>::infinity());
  for (int column = 0; column < tile.columns; column += kLanes) {
    const auto begin = hn::Load(rows, tile.mask->begin + column);
    const auto end = hn::Load(rows, tile.mask->end + column);
    float* scores = tile.scores + column;
    for (int row = tile.rows.begin; row < tile.rows.end; ++row, scores += kPanelWidth) {
      const auto here = hn::Set(rows, row);
      const auto seen = hn::RebindMask(d, hn::AndNot(hn::Lt(here, begin), hn::Lt(here, end)));
      hn::Store(hn::IfThenElse(seen, hn::Load(d, scores), hidden), d, scores);
    }
  }
}

/// The largest of `max` and a vector of columns, in chains that hide the latency of each step.
HWY_INLINE Floats column_max(const float* scores, int rows, Floats max) {
  constexpr int kChains = 8;
  const FloatTag d;
  Floats chains[kChains];
#pragma GCC unroll 8
  for (Floats& chain : chains) chain = max;
  for (; rows >= kChains; rows -= kChains, scores += kChains * kPanelWidth) {
#pragma GCC unroll 8
    for (int i = 0; i < kChains; ++i) {
      chains[i] = hn::Max(chains[i], hn::Load(d, scores + i * kPanelWidth));
    }
  }
  for (; rows > 0; --rows, scores += kPanelWidth) max = hn::Max(max, hn::Load(d, scores));
#pragma GCC unroll 8
  for (const Floats& chain : chains) max = hn::Max(max, chain);
  return max;
}

/// Turns kRows vectors of scores, one below the other, into weights, and adds those to `sum`.
template <int kRows>
HWY_INLINE void weigh_rows(const Exp2& scaled_exp, float* scores, Floats max, Floats& sum) {
  const FloatTag d;
  Floats weights[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) weights[i] = hn::Sub(hn::Load(d, scores + i * kPanelWidth), max);
  scaled_exp.apply(weights);
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    hn::Store(weights[i], d, scores + i * kPanelWidth);
    __builtin_prefetch(scores + i * kPanelWidth + kLanes);  // for the next column_max
    sum = hn::Add(sum, weights[i]);
  }
}

inline void softmax_step(const ScoreTile& tile, RunningSoftmax& softmax) {
  const FloatTag d;
  const Exp2 scaled_exp(tile.scale * std::numbers::log2e_v<float>);
  const int rows = tile.rows.end - tile.rows.begin;
  apply_mask(tile);
  for (int column = 0; column < tile.columns; column += kLanes) {
    float* scores = tile.scores + column;
    const Floats old_max = hn::Load(d, softmax.max + column);
    const Floats max = column_max(scores, rows, old_max);
    Floats sum = hn::Zero(d);
    int row = 0;
    for (; row + kLockstep <= rows; row += kLockstep)
      weigh_rows<kLockstep>(scaled_exp, scores + row * kPanelWidth, max, sum);
    for (; row < rows; ++row) weigh_rows<1>(scaled_exp, scores + row * kPanelWidth, max, sum);
    Floats decay[] = {hn::Sub(old_max, max)};
    scaled_exp.apply(decay);
    hn::Store(max, d, softmax.max + column);
    hn::Store(decay[0], d, softmax.decay + column);
    hn::Store(hn::MulAdd(hn::Load(d, softmax.sum + column), decay[0], sum), d,
              softmax.sum + column);
  }
}

/// Turns kRows vectors of scores, one below the other, into probabilities.
template <int kRows>
HWY_INLINE void normalise_rows(const Exp2& exp, float* scores, Floats scale, const float* lse) {
  const FloatTag d;
  Floats p[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    const Floats row_scores = hn::Load(d, scores + i * kPanelWidth);
    p[i] = hn::Min(hn::Zero(d), hn::MulSub(row_scores, scale, hn::Set(d, lse[i])));
  }
  exp.apply(p);
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) hn::Store(p[i], d, scores + i * kPanelWidth);
}

inline void probabilities(const ScoreTile& tile, const float* lse) {
  const Exp2 exp(std::numbers::log2e_v<float>);
  const Floats scale = hn::Set(FloatTag(), tile.scale);
  const int rows = tile.rows.end - tile.rows.begin;
  apply_mask(tile);
  for (int column = 0; column < tile.columns; column += kLanes) {
    float* scores = tile.scores + column;
    int row = 0;
    for (; row + kLockstep <= rows; row += kLockstep)
      normalise_rows<kLockstep>(exp, scores + row * kPanelWidth, scale, lse + row);
    for (; row < rows; ++row) normalise_rows<1>(exp, scores + row * kPanelWidth, scale, lse + row);
  }
}

inline void score_gradients(const ScoreTile& tile, const float* delta, float* d_p) {
  const FloatTag d;
  const Floats scale = hn::Set(d, tile.scale);
  const int rows = tile.rows.end - tile.rows.begin;
  const int columns = tile.columns;
  const float* p = tile.scores;
  for (int row = 0; row < rows; ++row, p += kPanelWidth, d_p += kPanelWidth) {
    const Floats scaled_delta = hn::Mul(hn::Set(d, delta[row]), scale);
    for (int column = 0; column < columns; column += kLanes) {
      const Floats centred = hn::MulSub(hn::Load(d, d_p + column), scale, scaled_delta);
      hn::Store(hn::Mul(hn::Load(d, p + column), centred), d, d_p + column);
    }
  }
}

}  // namespace attn2d::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
