// Conversions and arithmetic on runs of elements. Included once for each instruction set.
//
// Highway's own 16-bit conversions truncate to bf16 and, on its fallback targets, lose fp16's
// infinities. These give the same, correctly rounded bits everywhere.
#if defined(ATTN2D_SIMD_ELEMENTS) == defined(HWY_TARGET_TOGGLE)
#ifdef ATTN2D_SIMD_ELEMENTS
#undef ATTN2D_SIMD_ELEMENTS
#else
#define ATTN2D_SIMD_ELEMENTS
#endif

#include <hwy/highway.h>

#include "attn2d/kernels/cpu/simd/primitives.hpp"

HWY_BEFORE_NAMESPACE();
namespace attn2d::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

/// The bits of fp16 values, one in each 32-bit lane, as floats.
template <typename Tag, typename Bits>
HWY_INLINE auto fp16_to_float(Tag d, Bits half) {
  const hn::RebindToSigned<Tag> bits;
  const auto magnitude = hn::And(half, hn::Set(bits, 0x7FFF));
  const auto shifted = hn::ShiftLeft<13>(magnitude);
  const auto normal = hn::Add(shifted, hn::Set(bits, (127 - 15) << 23));
  const auto special = hn::Or(shifted, hn::Set(bits, 0x7F800000));
  const auto tiny = hn::BitCast(bits, hn::Mul(hn::ConvertTo(d, magnitude), hn::Set(d, 0x1p-24F)));
  auto result = hn::IfThenElse(hn::Lt(magnitude, hn::Set(bits, 0x7C00)), normal, special);
  result = hn::IfThenElse(hn::Lt(magnitude, hn::Set(bits, 0x0400)), tiny, result);
  return hn::BitCast(d, hn::Or(result, hn::ShiftLeft<16>(hn::Xor(half, magnitude))));
}

/// Drops the kDropped lowest bits, rounding to nearest, ties to even.
template <int kDropped, typename Tag, typename Bits>
HWY_INLINE Bits round_off(Tag bits, Bits value) {
  const auto odd = hn::And(hn::ShiftRight<kDropped>(value), hn::Set(bits, 1));
  const auto bias = hn::Add(odd, hn::Set(bits, (1 << (kDropped - 1)) - 1));
  return hn::ShiftRight<kDropped>(hn::Add(value, bias));
}

/// The 16 bits of each value, in 32-bit lanes.
template <typename Tag>
HWY_INLINE auto float_to_half(Tag d, hn::Vec<Tag> value, DataType type) {
  const hn::RebindToSigned<Tag> bits;
  const auto magnitude = hn::BitCast(bits, hn::Abs(value));
  const auto infinity = hn::Set(bits, 0x7F800000);
  auto result = hn::Min(magnitude, infinity);
  if (type == DataType::kBf16) {
    result = round_off<16>(bits, result);
  } else {
    const auto normal = round_off<13>(bits, hn::Sub(result, hn::Set(bits, (127 - 15) << 23)));
    // The floats just above 1/2 are as far apart as fp16's subnormals.
    const auto half = hn::Set(d, 0.5F);
    const auto tiny =
        hn::Sub(hn::BitCast(bits, hn::Add(hn::Abs(value), half)), hn::BitCast(bits, half));
    result = hn::IfThenElse(hn::Lt(magnitude, hn::Set(bits, (127 - 14) << 23)), tiny,
                            hn::Min(normal, hn::Set(bits, 0x7C00)));
  }
  result = hn::IfThenElse(hn::Gt(magnitude, infinity), hn::Set(bits, 0x7FFF), result);
  const auto sign = hn::And(hn::ShiftRight<16>(hn::BitCast(bits, value)), hn::Set(bits, 0x8000));
  return hn::Or(result, sign);
}

// The *_vectors functions work on whole vectors of `d` from index `at`, and return where they
// stopped. Their callers finish with vectors of one lane.
using WholeVector = hn::ScalableTag<float>;
using OneLane = hn::CappedTag<float, 1>;

template <typename Tag>
HWY_INLINE std::int64_t widen_vectors(Tag d, const void* from, DataType type, std::int64_t at,
                                      std::int64_t count, float* to) {
  const std::int64_t lanes = hn::Lanes(d);
  if (type == DataType::kFp32) {
    for (; at + lanes <= count; at += lanes) {
      hn::StoreU(hn::LoadU(d, static_cast<const float*>(from) + at), d, to + at);
    }
  }
  for (; at + lanes <= count; at += lanes) {
    const auto stored =
        hn::LoadU(hn::Rebind<std::uint16_t, Tag>(), static_cast<const std::uint16_t*>(from) + at);
    const auto half = hn::PromoteTo(hn::RebindToSigned<Tag>(), stored);
    const bool is_bf16 = type == DataType::kBf16;
    hn::StoreU(is_bf16 ? hn::BitCast(d, hn::ShiftLeft<16>(half)) : fp16_to_float(d, half), d,
               to + at);
  }
  return at;
}

inline void widen(const void* from, DataType type, std::int64_t count, float* to) {
  const std::int64_t done = widen_vectors(WholeVector(), from, type, 0, count, to);
  widen_vectors(OneLane(), from, type, done, count, to);
}

template <typename Tag>
HWY_INLINE std::int64_t narrow_vectors(Tag d, const float* from, std::int64_t at,
                                       std::int64_t count, DataType type, std::uint16_t* to) {
  const hn::Rebind<std::uint16_t, Tag> halves;
  for (const std::int64_t lanes = hn::Lanes(d); at + lanes <= count; at += lanes) {
    hn::StoreU(hn::DemoteTo(halves, float_to_half(d, hn::LoadU(d, from + at), type)), halves,
               to + at);
  }
  return at;
}

inline void narrow(const float* from, std::int64_t count, DataType type, void* to) {
  if (type == DataType::kFp32) return widen(from, type, count, static_cast<float*>(to));
  auto* halves = static_cast<std::uint16_t*>(to);
  const std::int64_t done = narrow_vectors(WholeVector(), from, 0, count, type, halves);
  narrow_vectors(OneLane(), from, done, count, type, halves);
}

inline void blend(const float* from, float from_weight, float* to, float to_weight, int count) {
  const WholeVector d;
  int at = 0;
  for (const int lanes = hn::Lanes(d); at + lanes <= count; at += lanes) {
    const auto kept = hn::Mul(hn::LoadU(d, to + at), hn::Set(d, to_weight));
    hn::StoreU(hn::MulAdd(hn::LoadU(d, from + at), hn::Set(d, from_weight), kept), d, to + at);
  }
  for (; at < count; ++at) to[at] = from[at] * from_weight + to[at] * to_weight;
}

inline float dot(const float* left, const float* right, int count) {
  const WholeVector d;
  auto sums = hn::Zero(d);
  int at = 0;
  for (const int lanes = hn::Lanes(d); at + lanes <= count; at += lanes) {
    sums = hn::MulAdd(hn::LoadU(d, left + at), hn::LoadU(d, right + at), sums);
  }
  float sum = hn::GetLane(hn::SumOfLanes(d, sums));
  for (; at < count; ++at) sum += left[at] * right[at];
  return sum;
}

}  // namespace attn2d::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
