// The most that the cores can multiply and add: independent chains that never touch memory.
#include <benchmark/benchmark.h>

#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/simd/targets.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "fma_peak.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace attn2d::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

/// Returns the floating-point operations done.
double run_chains(float factor) {
  constexpr int kChains = HWY_TARGET == HWY_AVX3 || HWY_ARCH_ARM_A64 ? 24 : 12;
  constexpr int kSteps = 1'000'000;
  const hn::ScalableTag<float> d;
  const auto constant = hn::Set(d, factor);
  hn::Vec<decltype(d)> chains[kChains];
#pragma GCC unroll 24
  for (int i = 0; i < kChains; ++i) chains[i] = hn::Set(d, factor + i);
  for (int step = 0; step < kSteps; ++step) {
#pragma GCC unroll 24
    for (auto& chain : chains) chain = hn::MulAdd(chain, constant, constant);
  }
  auto total = constant;
#pragma GCC unroll 24
  for (const auto& chain : chains) total = hn::Add(total, chain);
  benchmark::DoNotOptimize(hn::GetLane(hn::SumOfLanes(d, total)));
  return 2.0 * kSteps * kChains * hn::Lanes(d);
}

}  // namespace attn2d::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace attn2d {

HWY_EXPORT(run_chains);

void fma_peak(benchmark::State& state) {
  const int threads = static_cast<int>(state.range(0));
  cpu::ThreadPool pool(threads);
  // About as long as an attention call, so that the two meet the same clock rate and neighbours.
  std::vector<double> flops(40 * threads);
  while (state.KeepRunning()) {
    pool.run(std::ssize(flops), [&](std::int64_t task, int /*thread*/) {
      flops[task] = HWY_DYNAMIC_DISPATCH(run_chains)(0.5F);
    });
  }
  state.counters["flops"] = {flops[0] * flops.size(),
                             benchmark::Counter::kIsIterationInvariantRate};
  state.SetLabel(cpu::instruction_set());
}
BENCHMARK(fma_peak)->ArgName("threads")->Arg(1)->Arg(2)->UseRealTime()->Unit(
    benchmark::kMillisecond);

}  // namespace attn2d
#endif
