#include <fmt/core.h>

#include "runtime/runs.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::runtime_test {
namespace {

using schedule_test::Draw;

TEST(Algorithms, AllMatchTheReferenceOnThreads) {
  for (const int ranks : {1, 2, 4, 6, 9, 16}) {
    expect_all_algorithms_right(masked(small_workload(ranks, 96, 16), Mask::causal()));
    expect_all_algorithms_right(masked(small_workload(ranks, 96, 16), Mask::full()));
  }
}

TEST(Algorithms, LaterIterationsStartFromLeftOverMemory) {
  RunSettings settings = checked();
  settings.warmup = 1;
  settings.iterations = 2;
  expect_all_algorithms_right(small_workload(4, 37), settings);
}

template <typename Item>
const Item& draw_one(Draw& draw, const std::vector<Item>& items) {
  return items[draw.from(0, static_cast<int>(items.size()) - 1)];
}

Workload draw_workload(Draw& draw) {
  Workload workload;
  workload.ranks = draw.from(1, 12);
  workload.ranks_per_node = draw.from(1, 4);
  workload.seq = draw.from(1, draw.from(0, 3) == 0 ? 200 : 30);
  workload.batch = draw.from(1, 2);
  workload.kv_heads = draw.from(1, 5);
  workload.heads = workload.kv_heads * draw.from(1, 4);
  workload.head_dim = draw.from(1, 20);
  workload.v_head_dim = draw.from(0, 1) == 0 ? workload.head_dim : draw.from(1, 20);
  workload.type = draw_one<DataType>(
      draw, {DataType::kFp32, DataType::kFp32, DataType::kBf16, DataType::kFp16});
  workload.mask = draw.mask(static_cast<int>(workload.seq));
  workload.training = draw.from(0, 4) > 0;
  return workload;
}

/// One of the planner's candidates or none, and then any value for some of the other options.
Options draw_options(Draw& draw, const Algorithm& algorithm, const Workload& workload) {
  Options options;
  if (algorithm.candidates && draw.from(0, 1) == 0) {
    const std::vector<Options> candidates = algorithm.candidates(workload);
    if (!candidates.empty()) options = draw_one(draw, candidates);
  }
  for (const OptionInfo& option : options_of(algorithm)) {
    if (options.has(option.name) || draw.from(0, 1) == 0) continue;
    const int count = draw.from(1, 4);
    if (option.form == OptionInfo::Form::kChoice) {
      options.set(option.name, draw_one(draw, option.choices));
    } else if (option.form == OptionInfo::Form::kCount) {
      options.set(option.name, std::to_string(count));
    } else {
      options.set(option.name, fmt::format("{}x{}", count, std::max(1, workload.ranks / count)));
    }
  }
  return options;
}

TEST(Algorithms, RandomOptionsShapesAndMasksMatchTheReference) {
  constexpr int kCasesEach = 30;
  Draw draw(1);
  for (const Algorithm& algorithm : algorithms()) {
    int cases = 0;
    for (int attempt = 0; cases < kCasesEach && attempt < 20 * kCasesEach; ++attempt) {
      const Workload workload = draw_workload(draw);
      Schedule schedule;
      try {
        schedule =
            make_schedule(Spec{&algorithm, draw_options(draw, algorithm, workload)}, workload);
      } catch (const Infeasible&) {
        continue;
      }
      RunSettings settings = checked();
      settings.seed = ++cases;
      expect_right(schedule, run_in_process(cpu_backend(), schedule, settings));
    }
    EXPECT_EQ(cases, kCasesEach) << algorithm.name;
  }
}

TEST(Algorithms, DrawnPacksMatchTheReference) {
  schedule_test::Draw draw(41);
  for (int trial = 0; trial < 60 && !HasFailure(); ++trial) {
    Workload workload = draw.packed_workload();
    workload.head_dim = workload.v_head_dim = 8;
    workload.type = DataType::kFp32;
    const Schedule schedule = make_schedule(draw.packed_spec(), workload);
    expect_right(schedule, run_in_process(cpu_backend(), schedule, checked()));
  }
}

}  // namespace
}  // namespace attn2d::runtime_test
