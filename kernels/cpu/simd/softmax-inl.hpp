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

#include "attn2d/kernels/cpu/simd/primitives.hpp"

HWY_BEFORE_NAMESPACE();
namespace attn2d::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using FloatTag = hn::ScalableTag<float>;
using Floats = hn::Vec<FloatTag>;

/// 2^(x * factor) for x <= 0, to 2e-7 and in half the instructions of Highway's general Exp.
/// Results under 2^-80 become zero: they add nothing to a softmax, and products with them would be
/// subnormal, which x86 computes a hundred times more slowly.
class Exp2 {
 public:
  HWY_INLINE explicit Exp2(float factor)
      : factor_(hn::Set(FloatTag(), factor)), cutoff_(hn::Set(FloatTag(), -80 / factor)) {}

  HWY_INLINE Floats operator()(Floats x) const {
    const FloatTag d;
    // Adding this rounds to a whole number, and leaves its biased exponent in the lowest bits.
    const Floats rounder = hn::Set(d, 0x1.8p23F + 127);
    const Floats whole = hn::MulAdd(x, factor_, rounder);
    const Floats fraction = hn::MulSub(x, factor_, hn::Sub(whole, rounder));
    const auto exponent = hn::ShiftLeft<23>(hn::BitCast(hn::RebindToSigned<FloatTag>(), whole));
    // A minimax fit of 2^fraction on [-1/2, 1/2] that is exact at 0.
    Floats power = hn::MulAdd(fraction, hn::Set(d, 1.32647271e-3F), hn::Set(d, 9.67151286e-3F));
    power = hn::MulAdd(fraction, power, hn::Set(d, 5.55073375e-2F));
    power = hn::MulAdd(fraction, power, hn::Set(d, 0.240222421F));
    power = hn::MulAdd(fraction, power, hn::Set(d, 0.693146978F));
    power = hn::MulAdd(fraction, power, hn::Set(d, 1.0F));
    return hn::IfThenZeroElse(hn::Lt(x, cutoff_), hn::Mul(power, hn::BitCast(d, exponent)));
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
  for (int column = 0; column < tile.columns; column += hn::Lanes(d)) {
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

/// The largest of `max` and a vector of columns, in four chains to hide the latency of each step.
HWY_INLINE Floats column_max(const float* scores, int rows, Floats max) {
  const FloatTag d;
  Floats second = max, third = max, fourth = max;
  for (; rows >= 4; rows -= 4, scores += 4 * kPanelWidth) {
    max = hn::Max(max, hn::Load(d, scores));
    second = hn::Max(second, hn::Load(d, scores + kPanelWidth));
    third = hn::Max(third, hn::Load(d, scores + 2 * kPanelWidth));
    fourth = hn::Max(fourth, hn::Load(d, scores + 3 * kPanelWidth));
  }
  for (; rows > 0; --rows, scores += kPanelWidth) max = hn::Max(max, hn::Load(d, scores));
  return hn::Max(hn::Max(max, second), hn::Max(third, fourth));
}

inline void softmax_step(const ScoreTile& tile, RunningSoftmax& softmax) {
  const FloatTag d;
  const Exp2 scaled_exp(tile.scale * std::numbers::log2e_v<float>);
  const int rows = tile.rows.end - tile.rows.begin;
  apply_mask(tile);
  for (int column = 0; column < tile.columns; column += hn::Lanes(d)) {
    float* scores = tile.scores + column;
    const Floats old_max = hn::Load(d, softmax.max + column);
    const Floats max = column_max(scores, rows, old_max);
    Floats sum = hn::Zero(d);
#pragma GCC unroll 2
    for (int row = 0; row < rows; ++row, scores += kPanelWidth) {
      const Floats weight = scaled_exp(hn::Sub(hn::Load(d, scores), max));
      hn::Store(weight, d, scores);
      sum = hn::Add(sum, weight);
    }
    const Floats decay = scaled_exp(hn::Sub(old_max, max));
    hn::Store(max, d, softmax.max + column);
    hn::Store(decay, d, softmax.decay + column);
    hn::Store(hn::MulAdd(hn::Load(d, softmax.sum + column), decay, sum), d, softmax.sum + column);
  }
}

inline void probabilities(const ScoreTile& tile, const float* lse) {
  const FloatTag d;
  const Exp2 exp(std::numbers::log2e_v<float>);
  const Floats scale = hn::Set(d, tile.scale);
  const int rows = tile.rows.end - tile.rows.begin;
  const int columns = tile.columns;
  apply_mask(tile);
  float* scores = tile.scores;
  for (int row = 0; row < rows; ++row, scores += kPanelWidth) {
    // A query that sees no key has only hidden scores, and -inf less -inf would be NaN.
    const Floats row_lse = hn::Set(d, HWY_MAX(std::numeric_limits<float>::lowest(), lse[row]));
    for (int column = 0; column < columns; column += hn::Lanes(d)) {
      const Floats logarithm = hn::MulSub(hn::Load(d, scores + column), scale, row_lse);
      hn::Store(exp(hn::Min(hn::Zero(d), logarithm)), d, scores + column);
    }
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
    for (int column = 0; column < columns; column += hn::Lanes(d)) {
      const Floats centred = hn::MulSub(hn::Load(d, d_p + column), scale, scaled_delta);
      hn::Store(hn::Mul(hn::Load(d, p + column), centred), d, d_p + column);
    }
  }
}

}  // namespace attn2d::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
