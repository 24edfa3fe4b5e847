#include "attn2d/sim/engine/jobs.hpp"

#include <sys/wait.h>

#include <atomic>
#include <thread>

#include "attn2d/sim/engine/graph/player.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

[[noreturn]] void work_until_stopped() {
  while (true) {
    stop_if_asked();
    std::this_thread::yield();
  }
}

TEST(Jobs, EachRunsOnceAlsoWhereTheyNest) {
  std::vector<std::atomic<int>> runs(35);
  run_jobs(5, [&](std::size_t outer) {
    run_jobs(7, [&](std::size_t inner) { ++runs[7 * outer + inner]; });
  });
  for (const std::atomic<int>& count : runs) EXPECT_EQ(count, 1);
}

TEST(Jobs, AFailureStopsTheOthersAndKeepsItsKind) {
  const auto job = [](std::size_t index) {
    if (index > 0) run_jobs(2, [](std::size_t) { work_until_stopped(); });
    std::this_thread::sleep_for(kInterruptPeriod);  // lets the others start
    throw Infeasible("too few heads");
  };
  EXPECT_THAT([&] { run_jobs(4, job); }, throws<Infeasible>("too few heads"));
}

TEST(Jobs, OnlyTheSessionsThreadLooksForInterruptsAndOneStopsAll) {
  int checks = 0;
  const Session session({.check_interrupt = [&, owner = std::this_thread::get_id()] {
    EXPECT_EQ(std::this_thread::get_id(), owner);
    if (++checks == 1000) throw std::logic_error("interrupted");
  }});
  EXPECT_THAT([] { run_jobs(4, [](std::size_t) { work_until_stopped(); }); },
              throws<std::logic_error>("interrupted"));
}

TEST(Jobs, SimgridAnswersEveryThreadAndLeavesNoProcess) {
  {
    const Session session;
    run_jobs(6, [](std::size_t index) {
      // One kernel, in a request too large for a socket's buffer.
      const TaskGraph graph{.steps = 1,
                            .ranks = {{0, 0, 1}},
                            .tasks = {{.seconds = 1.0 + index}},
                            .link_bytes_per_s = std::vector(100'000, 1.0)};
      Playback playback;
      unpack(ask_simgrid(SimgridTask::kPlay, pack(graph, 1)), playback);
      EXPECT_DOUBLE_EQ(playback.end_s, 1.0 + index);
    });
    EXPECT_THAT([] { ask_simgrid(SimgridTask::kPlay, "cut"); }, throws<RunError>("cut off"));
  }
  EXPECT_EQ(waitpid(-1, nullptr, WNOHANG), -1);
}

TEST(Jobs, AMissingProgramIsNamedOnlyWhenSimgridIsNeeded) {
  const Session session({.simgrid_program = "/nowhere/attn2dsim"});
  EXPECT_THAT([] { ask_simgrid(SimgridTask::kPlay, ""); }, throws<RunError>("/nowhere/attn2dsim"));
}

}  // namespace
}  // namespace attn2d::toy
