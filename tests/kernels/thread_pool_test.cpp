#include "attn2d/kernels/cpu/thread_pool.hpp"

#include <gtest/gtest.h>

#include <latch>
#include <set>

namespace attn2d::cpu {
namespace {

TEST(ThreadPool, RunsEachIndexOnceForConcurrentCallers) {
  ThreadPool pool(3);
  const auto call = [&pool] {
    for (int count = 0; count < 100; ++count) {
      std::vector<int> runs(count);
      pool.run(count, [&](std::int64_t index, int /*thread*/) { ++runs[index]; });
      EXPECT_EQ(runs, std::vector<int>(count, 1));
    }
  };
  const std::jthread other(call);
  call();
}

TEST(ThreadPool, RunsTasksAtOnceOnDistinctThreads) {
  ThreadPool pool(4);
  std::latch all_running(4);
  std::vector<int> threads(4);
  pool.run(4, [&](std::int64_t index, int thread) {
    threads[index] = thread;
    all_running.arrive_and_wait();
  });
  EXPECT_EQ(std::set(threads.begin(), threads.end()), (std::set{0, 1, 2, 3}));
}

}  // namespace
}  // namespace attn2d::cpu
