// One MPI job runs all of these, because starting a job takes longer than most of them.
#include <algorithm>

#include "attn2d/runtime/transport/mpi_world.hpp"
#include "runtime/runs.hpp"

namespace attn2d::runtime_test {
namespace {

World* mpi_job = nullptr;

/// The first ranks of the job, as a world of their own.
class FirstRanks final : public World {
 public:
  explicit FirstRanks(int size) : World(mpi_job->rank(), size, mpi_job->timeout_s()) {}

  const char* name() const override { return mpi_job->name(); }
  void exchange(int channel, std::span<const Message> sends,
                std::span<const Message> receives) override {
    mpi_job->exchange(channel, sends, receives);
  }
  void give_up(const std::string& waiting_for) override { mpi_job->give_up(waiting_for); }
};

void on_first_ranks(int ranks, const std::function<void(World&)>& body) {
  ASSERT_LE(ranks, mpi_job->size());
  FirstRanks world(ranks);
  if (world.rank() < ranks) body(world);
  barrier(*mpi_job);
}

void expect_all_right_on_mpi(const Workload& workload, const BackendKind& kind = cpu_backend()) {
  on_first_ranks(workload.ranks, [&](World& world) {
    Worker worker(world, kind, 1);
    for (const Schedule& schedule : feasible_schedules(workload)) {
      const RunResult result = run_schedule(worker, schedule, checked());
      if (world.rank() == 0) expect_right(schedule, result);
    }
  });
}

TEST(Mpi, AllAlgorithmsMatchTheReference) {
  for (const int ranks : {2, 4, 6, 9, 16}) {
    expect_all_right_on_mpi(masked(small_workload(ranks, 50, 16), Mask::causal()));
    expect_all_right_on_mpi(masked(small_workload(ranks, 50, 16), Mask::full()));
  }
}

TEST(Mpi, EmptyShardsComplete) { expect_all_right_on_mpi(small_workload(4, 1)); }

TEST(Mpi, LargeMessagesAndASlowRankDoNotDeadlock) {
  for (const int ranks : {2, 3, 5}) {
    expect_all_right_on_mpi(bulky_workload(ranks), backend_with_slow_rank(1));
  }
}

TEST(Mpi, AMessageMayBeLongerThanAnIntCounts) {
  on_first_ranks(2, [](World& world) {
    constexpr std::int64_t kBytes = (std::int64_t{1} << 31) + 3;
    constexpr std::int64_t kMarkEvery = (kBytes - 1) / 10;
    // The sender's pages stay untouched between the marks, so they take no memory.
    const std::unique_ptr<char, decltype(&std::free)> data(
        static_cast<char*>(std::calloc(kBytes, 1)), std::free);
    const Message message{1 - world.rank(), data.get(), kBytes};
    if (world.rank() == 0) {
      for (int mark = 0; mark <= 10; ++mark) data.get()[mark * kMarkEvery] = 'a' + mark;
      world.exchange(0, {&message, 1}, {});
      return;
    }
    world.exchange(0, {}, {&message, 1});
    for (int mark = 0; mark <= 10; ++mark) EXPECT_EQ(data.get()[mark * kMarkEvery], 'a' + mark);
  });
}

}  // namespace
}  // namespace attn2d::runtime_test

int main(int argc, char** argv) {
  const std::unique_ptr<attn2d::World> job = attn2d::join_mpi_job(300);
  attn2d::runtime_test::mpi_job = job.get();
  GTEST_FLAG_SET(brief, job->rank() != 0);
  testing::InitGoogleTest(&argc, argv);
  return RUN_ALL_TESTS();
}
