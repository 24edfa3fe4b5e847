// Each case stands for a kind of fault reported against other context-parallel implementations.
// A lost rank is in tests/programs/test_mpi.py, and masks at great length in tests/schedule.
#include <algorithm>
#include <cstring>

#include "attn2d/runtime/transport/thread_world.hpp"
#include "runtime/runs.hpp"

namespace attn2d::runtime_test {
namespace {

/// The first sequence's results, one tensor after another, starting with O.
std::vector<float> results_of(const Schedule& schedule, RunSettings settings) {
  const Workload& workload = schedule.workload;
  std::vector<float> results;
  settings.take_outputs = [&](World& world, const RankOutputs& outputs) {
    const Region whole{0, {0, workload.seq}, {0, workload.heads}};
    for (const Tensor tensor : result_tensors(workload)) {
      const std::vector<float> values = outputs.gather(world, tensor, {&whole, 1}).values;
      if (world.rank() == 0) results.insert(results.end(), values.begin(), values.end());
    }
  };
  expect_right(schedule, run_in_process(cpu_backend(), schedule, settings));
  return results;
}

TEST(HardCases, LengthNotDivisible) {
  expect_all_algorithms_right(masked(small_workload(4, 13), Mask::causal()));
  expect_all_algorithms_right(masked(small_workload(4, 13), Mask::full()));
}

TEST(HardCases, FewerTokensThanRanks) {
  for (const int seq : {1, 3, 7}) expect_all_algorithms_right(small_workload(4, seq));
}

TEST(HardCases, LastTokenIsNotDropped) {
  RunSettings settings = checked();
  settings.inputs = [](Tensor tensor, reference::RowAddress address, std::span<float> row) {
    std::fill(row.begin(), row.end(), tensor == Tensor::kV && address.token == 6 ? 700.0F : 0.0F);
  };
  for (const Schedule& schedule : feasible_schedules(small_workload(2, 7))) {
    // Equal scores make each row of O the mean of the values that it sees.
    const std::vector<float> o = results_of(schedule, settings);
    const int width = schedule.workload.heads * schedule.workload.v_head_dim;
    for (int i = 0; i < 7 * width; ++i) {
      ASSERT_NEAR(o[i], i / width == 6 ? 100 : 0, 1e-3) << schedule.spec;
    }
  }
}

TEST(HardCases, PackedDocumentsGiveTheSameBitsTwice) {
  const Mask packed = Mask::causal().with_documents({5, 1, 10, 3});
  for (const Schedule& schedule : feasible_schedules(masked(small_workload(4, 19), packed))) {
    const std::vector<float> first = results_of(schedule, checked());
    const std::vector<float> second = results_of(schedule, checked());
    EXPECT_EQ(std::memcmp(first.data(), second.data(), first.size() * sizeof(float)), 0)
        << schedule.spec;
  }
}

TEST(HardCases, EmptyPartialResults) {
  const Workload workload = small_workload(16, 16, 16);
  expect_all_algorithms_right(workload);
  for (const char* spec :
       {"attn2d-no:grid=4x4", "attn2d-o:grid=4x4", "attn2d-plus:ulysses=1:grid=4x4"}) {
    const Schedule schedule = make_schedule(spec, workload);
    expect_right(schedule, run_in_process(cpu_backend(), schedule, checked()));
  }
}

TEST(HardCases, MergeDoesNotOverflow) {
  Workload workload = masked(small_workload(4, 16), Mask::full());
  workload.head_dim = 4;
  // Halves suit contiguous shards, and odd and even tokens cyclic ones.
  for (const int run : {8, 1}) {
    for (const int high_side : {0, 1}) {
      RunSettings settings = checked();
      settings.inputs = [=](Tensor tensor, reference::RowAddress address, std::span<float> row) {
        seeded_inputs(0)(tensor, address, row);
        if (tensor == Tensor::kQ) row[0] = 40;
        if (tensor == Tensor::kK) row[0] = address.token / run % 2 == high_side ? 40 : -25;
      };
      for (const Schedule& schedule : feasible_schedules(workload)) {
        // fp32 holds a score of 800 only to 6e-5, and dQ multiplies that error by 20.
        EXPECT_LE(run_in_process(cpu_backend(), schedule, settings).worst.error, 5e-3)
            << schedule.spec;
      }
    }
  }
}

TEST(HardCases, ErrorOf16BitsDoesNotGrowWithRanksWhenSumsAreFp32) {
  Workload workload = masked(small_workload(1, 1024, 1), Mask::full());
  workload.type = DataType::kBf16;
  const auto error_of = [](const Schedule& schedule) {
    return run_in_process(cpu_backend(), schedule, checked()).worst.error;
  };
  const double one_rank_error = error_of(make_schedule(kBaselineAlgorithm, workload));
  for (const int ranks : {4, 16}) {
    workload.ranks = ranks;
    for (const Schedule& schedule : feasible_schedules(workload, ":accumulate=fp32")) {
      EXPECT_LE(error_of(schedule), 2.5 * one_rank_error) << command_for(schedule);
    }
  }
  EXPECT_GT(error_of(make_schedule(kBaselineAlgorithm, workload)), 2.5 * one_rank_error)
      << "without the option the fault should show";
}

TEST(HardCases, FewerKvHeadsThanRanks) {
  expect_all_algorithms_right(small_workload(4, 24, 8, 2));
  expect_all_algorithms_right(small_workload(4, 24, 8, 1));
}

TEST(HardCases, HeadsNotDivisible) {
  expect_all_algorithms_right(small_workload(4, 24, 7));
  expect_all_algorithms_right(small_workload(2, 24, 6, 3));
}

TEST(HardCases, NoStateIsLeftFromAnotherRun) {
  std::vector<Schedule> schedules = feasible_schedules(small_workload(4, 24, 3));
  for (const Schedule& wider : feasible_schedules(small_workload(4, 24, 12))) {
    schedules.push_back(wider);
  }
  run_on_threads(4, kTestTimeoutS, [&](World& world) {
    Worker worker(world, cpu_backend(), 2);
    for (const Schedule& schedule : schedules) {
      const RunResult result = run_schedule(worker, schedule, checked());
      if (world.rank() == 0) expect_right(schedule, result);
    }
  });
}

TEST(HardCases, VNarrowerThanK) {
  Workload workload = small_workload(4, 24, 4, 2);
  workload.head_dim = 12;
  expect_all_algorithms_right(workload);
}

TEST(HardCases, WindowIsNotIgnored) {
  for (const int window : {1, 5, 8, 9, 40}) {
    expect_all_algorithms_right(masked(small_workload(4, 32), Mask::causal().with_window(window)));
    expect_all_algorithms_right(masked(small_workload(4, 32), Mask::full().with_window(window)));
  }
}

TEST(HardCases, NewTokensOnACache) {
  for (const auto& [seq, cached, window] :
       {std::tuple{1, 203, 0}, {3, 50, 0}, {9, 0, 0}, {5, 61, 20}, {37, 2, 0}}) {
    Workload workload = small_workload(6, seq, 6, 2);
    workload.training = false;
    workload.batch = 2;
    workload.cached = cached;
    if (window > 0) workload.mask = workload.mask.with_window(window);
    expect_all_algorithms_right(workload);
    const Schedule grid = make_schedule("attn2d-plus:grid=2x3", workload);
    expect_right(grid, run_in_process(cpu_backend(), grid, checked()));
  }
}

TEST(HardCases, ThreadsSplitTheKeysOfALongCache) {
  for (const int seq : {1, 4}) {
    Workload workload = small_workload(1, seq, 4, 1);
    workload.training = false;
    workload.cached = 9001;
    workload.head_dim = 40;
    if (seq > 1) workload.mask = workload.mask.with_window(7000);
    const Schedule schedule = make_schedule("tree", workload);
    run_on_threads(1, 120, [&](World& world) {
      Worker worker(world, cpu_backend(), 3);
      expect_right(schedule, run_schedule(worker, schedule, checked()));
    });
  }
}

TEST(HardCases, HeadAxisInChunks) {
  for (const char* spec :
       {"ulysses:pipe=2", "usp:ulysses=2:pipe=3", "attn2d-plus:ulysses=2:pipe=4"}) {
    const Schedule schedule = make_schedule(spec, small_workload(4, 29, 9, 3));
    expect_right(schedule, run_in_process(cpu_backend(), schedule, checked()));
  }
}

TEST(HardCases, BalancedLayoutsWithoutACausalMask) {
  expect_all_algorithms_right(masked(small_workload(4, 32), Mask::full()));
}

TEST(HardCases, LargeMessagesAndASlowRankDoNotDeadlock) {
  for (const int ranks : {2, 3, 5}) {
    expect_all_algorithms_right(bulky_workload(ranks), checked(), backend_with_slow_rank(1));
  }
}

}  // namespace
}  // namespace attn2d::runtime_test
