#pragma once

#include <gtest/gtest.h>

#include <chrono>
#include <string>
#include <thread>
#include <vector>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/cpu/cpu_backend.hpp"
#include "attn2d/runtime/run/run.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/schedule/counters.hpp"

namespace attn2d::runtime_test {

inline Workload small_workload(int ranks, std::int64_t seq, int heads = 4, int kv_heads = 0) {
  return {.seq = seq,
          .heads = heads,
          .kv_heads = kv_heads > 0 ? kv_heads : heads,
          .head_dim = 8,
          .v_head_dim = 8,
          .type = DataType::kFp32,
          .ranks = ranks};
}

inline Workload masked(Workload workload, const Mask& mask) {
  workload.mask = mask;
  return workload;
}

inline constexpr double kTestTimeoutS = 120;

inline RunSettings checked() { return {.check = true, .poison_memory = true}; }

/// The whole job on threads of this process, with one thread for each rank's kernels.
inline RunResult run_in_process(const BackendKind& kind, const Schedule& schedule,
                                const RunSettings& settings) {
  RunResult result;
  run_on_threads(schedule.workload.ranks, kTestTimeoutS, [&](World& world) {
    Worker worker(world, kind, 1);
    RunResult own = run_schedule(worker, schedule, settings);
    if (world.rank() == 0) result = std::move(own);
  });
  return result;
}

/// The seeded inputs, with `offset` added to every element of one of them.
inline InputSource inputs_with_offset(Tensor shifted, float offset) {
  return [=](Tensor tensor, reference::RowAddress address, std::span<float> row) {
    seeded_inputs(0)(tensor, address, row);
    for (float& value : row) value += tensor == shifted ? offset : 0;
  };
}

/// Every algorithm that can take the workload, with `options` such as ":accumulate=fp32".
inline std::vector<Schedule> feasible_schedules(const Workload& workload,
                                                const std::string& options = "") {
  std::vector<Schedule> schedules;
  for (const Algorithm& algorithm : algorithms()) {
    if (workload.has_cache() && !algorithm.takes_cache) continue;
    if (workload.training && !algorithm.trains) continue;
    try {
      schedules.push_back(make_schedule(algorithm.name + options, workload));
    } catch (const Infeasible& error) {
      // Only splitting by heads alone may refuse, and only for want of heads.
      EXPECT_LT(workload.heads, workload.ranks) << algorithm.name << ": " << error.what();
    }
  }
  return schedules;
}

/// The command line that repeats a failed case.
inline std::string command_for(const Schedule& schedule) {
  return "attn2drun --check --algorithm " + schedule.spec + " " +
         workload_arguments(schedule.workload);
}

/// The results match the reference, and each rank sent what the counters say.
inline void expect_right(const Schedule& schedule, const RunResult& result) {
  SCOPED_TRACE(command_for(schedule));
  EXPECT_LE(result.worst.error, tolerance_of(schedule.workload)) << name_of(result.worst.tensor);
  for (int rank = 0; rank < schedule.workload.ranks; ++rank) {
    EXPECT_EQ(result.sent_bytes.at(rank),
              count_program(schedule.program(rank), schedule.workload).sent_bytes)
        << "rank " << rank;
  }
}

inline void expect_all_algorithms_right(const Workload& workload,
                                        const RunSettings& settings = checked(),
                                        const BackendKind& kind = cpu_backend()) {
  for (const Schedule& schedule : feasible_schedules(workload)) {
    expect_right(schedule, run_in_process(kind, schedule, settings));
  }
}

/// Posts each transfer late.
class DawdlingTransport final : public Transport {
 public:
  explicit DawdlingTransport(std::unique_ptr<Transport> inner) : inner_(std::move(inner)) {}

  void exchange(const StreamGroup& where, std::span<const Message> sends,
                std::span<const Message> receives) override {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
    inner_->exchange(where, sends, receives);
  }
  void line_up() override { inner_->line_up(); }
  void finish() override { inner_->finish(); }

 private:
  std::unique_ptr<Transport> inner_;
};

inline BackendKind backend_with_slow_rank(int slow_rank) {
  BackendKind kind = cpu_backend();
  kind.create = [slow_rank](World& world, const BackendSettings& settings) {
    Backend backend = cpu_backend().create(world, settings);
    if (world.rank() == slow_rank) {
      backend.transport = std::make_unique<DawdlingTransport>(std::move(backend.transport));
    }
    return backend;
  };
  return kind;
}

/// Little to compute, and shards of 80 kB, which is past MPI's eager limits.
inline Workload bulky_workload(int ranks) {
  Workload workload = small_workload(ranks, 8 * ranks, 5);
  workload.head_dim = workload.v_head_dim = 512;
  return workload;
}

}  // namespace attn2d::runtime_test
