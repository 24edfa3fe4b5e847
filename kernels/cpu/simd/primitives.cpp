#include "attn2d/kernels/cpu/simd/primitives.hpp"

#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/simd/targets.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "attn2d/kernels/cpu/simd/primitives.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

#include "attn2d/kernels/cpu/simd/elements-inl.hpp"
#include "attn2d/kernels/cpu/simd/matrix-inl.hpp"
#include "attn2d/kernels/cpu/simd/softmax-inl.hpp"

namespace attn2d::cpu::HWY_NAMESPACE {

const Primitives* target_primitives() {
  static const Primitives table{
      .instruction_set = HWY_TARGET == HWY_AVX3 ? "AVX-512" : hwy::TargetName(HWY_TARGET),
      .multiply = multiply,
      .transpose = transpose,
      .softmax_step = softmax_step,
      .probabilities = probabilities,
      .score_gradients = score_gradients,
      .widen = widen,
      .narrow = narrow,
      .blend = blend,
      .dot = dot,
  };
  return &table;
}

}  // namespace attn2d::cpu::HWY_NAMESPACE

#if HWY_ONCE
namespace attn2d::cpu {

HWY_EXPORT(target_primitives);

const Primitives& primitives() { return *HWY_DYNAMIC_DISPATCH(target_primitives)(); }

std::string instruction_set() { return primitives().instruction_set; }

std::int64_t usable_targets() { return hwy::SupportedTargets() & HWY_TARGETS; }

}  // namespace attn2d::cpu
#endif
