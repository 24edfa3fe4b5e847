// The check must be able to fail: these run schedules that are broken on purpose.
#include <cmath>
#include <numeric>

#include "runtime/runs.hpp"

namespace attn2d::runtime_test {
namespace {

/// Rank 1 leaves out every operation of this kind.
template <typename Dropped>
Schedule without(Schedule schedule) {
  schedule.program = [whole = schedule.program](int rank) {
    Program program = whole(rank);
    if (rank != 1) return program;
    for (std::vector<Loop>* loops : {&program.forward, &program.backward}) {
      for (Loop& loop : *loops) {
        loop.body = [body = loop.body](int iteration, Operations& out) {
          body(iteration, out);
          std::erase_if(out, [](const Operation& operation) {
            return std::holds_alternative<Dropped>(operation.action);
          });
        };
      }
    }
    return program;
  };
  return schedule;
}

Workload sampled_workload() {
  Workload workload = small_workload(4, 2048, 2);
  workload.head_dim = workload.v_head_dim = 64;
  return workload;
}

TEST(Check, FindsALostMergeAndALostGradientWithAndWithoutSampling) {
  ASSERT_FALSE(check_takes_samples(small_workload(4, 64)));
  ASSERT_TRUE(check_takes_samples(sampled_workload()));
  for (const Workload& workload : {small_workload(4, 64), sampled_workload()}) {
    const Schedule schedule = make_schedule("ring", workload);
    expect_right(schedule, run_in_process(cpu_backend(), schedule, checked()));
    // Without NaN in fresh memory, which would make it too easy.
    const RunSettings settings{.check = true};
    EXPECT_GT(run_in_process(cpu_backend(), without<Merge>(schedule), settings).worst.error, 1e-2);
    const RunResult result = run_in_process(cpu_backend(), without<Accumulate>(schedule), settings);
    EXPECT_GT(result.worst.error, 1e-2);
    EXPECT_EQ(result.worst.tolerance, 1e-4);
    EXPECT_GE(result.worst.tensor, Tensor::kDQ);
  }
}

TEST(Check, AllowsForRoundingThatTheInputsMagnifyAndStillFindsFaults) {
  struct Case {
    DataType type;
    Tensor shifted;
    float offset;
  };
  for (const Case& each :
       {Case{DataType::kBf16, Tensor::kK, 100}, Case{DataType::kBf16, Tensor::kV, 100},
        Case{DataType::kFp16, Tensor::kK, 100}, Case{DataType::kFp32, Tensor::kK, 1000}}) {
    for (Workload workload : {small_workload(4, 64), sampled_workload()}) {
      workload.type = each.type;
      const Schedule schedule = make_schedule("ring", workload);
      SCOPED_TRACE(command_for(schedule) + ", offset on " + name_of(each.shifted));
      const RunSettings settings{.inputs = inputs_with_offset(each.shifted, each.offset),
                                 .check = true};
      const auto worst_of = [&](const Schedule& run) {
        return run_in_process(cpu_backend(), run, settings).worst;
      };
      const WorstError healthy = worst_of(schedule);
      if (!check_takes_samples(workload)) {  // a sample may miss the few worst rows
        EXPECT_GT(healthy.error, tolerance_of(workload));
      }
      EXPECT_TRUE(healthy.passes()) << healthy.error << " > " << healthy.tolerance;
      EXPECT_FALSE(worst_of(without<Merge>(schedule)).passes());
      EXPECT_FALSE(worst_of(without<Accumulate>(schedule)).passes());
    }
  }
}

TEST(Check, ResultsThatWereNeverWrittenAreAnInfiniteError) {
  const Schedule schedule = without<Attend>(make_schedule("ring", small_workload(4, 64)));
  EXPECT_TRUE(std::isinf(run_in_process(cpu_backend(), schedule, checked()).worst.error));
}

TEST(Check, AWrongCopyOnAnotherRankIsFound) {
  // Rank 0 of 2 keeps Q as its copy of O, which rank 1 overwrites when the copies are put together.
  Workload workload = small_workload(1, 8);
  workload.training = false;
  Schedule schedule = make_schedule("ring", workload);
  schedule.workload.ranks = 2;
  schedule.program = [alone = schedule.program](int rank) {
    Program program = alone(0);
    program.rank = rank;
    for (Buffer& output : program.outputs) {
      if (rank == 0 && output.tensor == Tensor::kO) output.slot = program.inputs[0].slot;
    }
    return program;
  };
  EXPECT_GT(run_in_process(cpu_backend(), schedule, checked()).worst.error, 1e-2);
}

TEST(Inputs, DependOnEveryCoordinateAndHaveUnitVariance) {
  const auto row_of = [](std::uint64_t seed, Tensor tensor, reference::RowAddress address) {
    std::vector<float> row(4096);
    seeded_inputs(seed)(tensor, address, row);
    return row;
  };
  const std::vector<float> row = row_of(0, Tensor::kQ, {0, 0, 0});
  EXPECT_EQ(row, row_of(0, Tensor::kQ, {0, 0, 0}));
  const auto covariance_with = [&](const std::vector<float>& other) {
    return std::inner_product(row.begin(), row.end(), other.begin(), 0.0) / 4096;
  };
  EXPECT_NEAR(covariance_with(row), 1, 0.06);
  for (const std::vector<float>& other :
       {row_of(1, Tensor::kQ, {0, 0, 0}), row_of(0, Tensor::kK, {0, 0, 0}),
        row_of(0, Tensor::kQ, {1, 0, 0}), row_of(0, Tensor::kQ, {0, 1, 0}),
        row_of(0, Tensor::kQ, {0, 0, 1})}) {
    EXPECT_NEAR(covariance_with(other), 0, 0.06);
  }
}

}  // namespace
}  // namespace attn2d::runtime_test
