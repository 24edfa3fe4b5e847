#include "attn2d/schedule/lower/rank_plan.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <functional>
#include <string>
#include <vector>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d::lowered {
namespace {

/// Every algorithm, on even shards and on a ragged pack, for both kinds of kernels and transport.
void for_each_plan(const std::function<void(const Schedule&, int rank, const Target&)>& check) {
  const Workload even{.seq = 96, .heads = 6, .kv_heads = 2, .ranks = 6, .ranks_per_node = 2};
  Workload packed = even;
  packed.seq = 101;
  packed.mask = Mask::causal().with_documents({60, 1, 9, 31});
  std::vector<std::string> specs{"attn2d-plus:ulysses=1:grid=2x3:head-chunk=1",
                                 "usp:ulysses=3:pipe=2"};
  for (const Algorithm& algorithm : algorithms()) specs.push_back(algorithm.name);
  int checked = 0;
  for (const std::string& spec : specs) {
    for (const Workload& workload : {even, packed}) {
      try {
        const Schedule schedule = make_schedule(spec, workload);
        for (const Target& target :
             {Target{}, Target{.has_collectives = false},
              Target{.stock = kVarlenKernels, .has_all_to_all = true, .sinks = true}}) {
          SCOPED_TRACE(spec + (target.stock ? " on stock kernels" : ""));
          for (const int rank : {0, 4}) check(schedule, rank, target);
        }
        ++checked;
      } catch (const Infeasible&) {
        continue;  // it has no backward pass, or does not divide the heads
      }
    }
  }
  EXPECT_GE(checked, 24);
}

/// By step: whether it comes after each earlier one, by its stream and by waits alone.
std::vector<std::vector<bool>> order_of(const RankPlan& plan) {
  std::vector<std::vector<bool>> after(plan.steps.size(), std::vector<bool>(plan.steps.size()));
  Waits last{kNoOperation, kNoOperation, kNoOperation};
  for (int index = 0; index < std::ssize(plan.steps); ++index) {
    const auto own = static_cast<int>(plan.steps[index].stream);
    Waits direct = plan.steps[index].waits;
    direct[own] = std::exchange(last[own], index);
    after[index][index] = true;
    for (const int earlier : direct) {
      for (int step = 0; step <= earlier; ++step) {
        if (after[earlier][step]) after[index][step] = true;
      }
    }
  }
  return after;
}

TEST(RankPlan, OrdersEveryUseWithinItsAllocationsLife) {
  for_each_plan([](const Schedule& schedule, int rank, const Target& target) {
    const RankPlan plan = lower(schedule.program(rank), schedule.workload, target);
    const auto after = order_of(plan);
    std::vector<std::vector<std::pair<int, Access>>> uses(plan.allocations.size());
    for (int index = 0; index < std::ssize(plan.steps); ++index) {
      ASSERT_LE(plan.steps[index].uses.size(), kMostAddresses);
      for (const auto [number, access] : plan.steps[index].uses) {
        const Allocation& allocation = plan.allocations[number];
        ASSERT_TRUE(allocation.born <= 2 * index && 2 * index < allocation.dies);
        ASSERT_EQ(plan.steps[allocation.born / 2].stream, Stream::kCompute);
        ASSERT_EQ(plan.steps[allocation.dies / 2].stream, Stream::kCompute);
        ASSERT_TRUE(after[index][allocation.born / 2] && after[allocation.dies / 2][index]);
        for (const auto& [earlier, its_access] : uses[number]) {
          ASSERT_TRUE(after[index][earlier] || (access == Access::kRead && its_access == access));
        }
        uses[number].emplace_back(index, access);
      }
    }
  });
}

TEST(RankPlan, SendsTheSchedulesBytes) {
  for_each_plan([](const Schedule& schedule, int rank, const Target& target) {
    const Program program = schedule.program(rank);
    std::int64_t sent_bytes = 0;
    for (const Step& step : lower(program, schedule.workload, target).steps) {
      sent_bytes += step.sent_bytes;
    }
    EXPECT_EQ(sent_bytes, count_program(program, schedule.workload).sent_bytes);
  });
}

TEST(RankPlan, OneRankIsTwoCallsAndNoCopy) {
  const Schedule schedule = make_schedule("ring-zigzag", {.seq = 4096, .heads = 8, .kv_heads = 2});
  const RankPlan plan = lower(schedule.program(0), schedule.workload,
                              {.stock = kVarlenKernels, .returns_lse = false});
  EXPECT_EQ(std::ranges::count_if(
                plan.steps, [](const Step& x) { return !std::holds_alternative<Barrier>(x.work); }),
            2);
}

TEST(RankPlan, ALongerRingTakesNoMoreMemory) {
  for (const Mask& mask : {Mask::causal(), Mask::causal().with_window(100)}) {
    const auto peak_bytes = [&](int ranks) {
      const Workload ring{
          .seq = 1024 * ranks, .head_dim = 64, .v_head_dim = 64, .mask = mask, .ranks = ranks};
      return count_busiest(make_schedule("ring-zigzag", ring), 2, {.stock = kVarlenKernels})
          .peak_bytes;
    };
    EXPECT_EQ(peak_bytes(128), peak_bytes(32));
  }
}

}  // namespace
}  // namespace attn2d::lowered
