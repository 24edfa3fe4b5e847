#include <fmt/core.h>
#include <gmock/gmock.h>

#include <algorithm>
#include <cctype>

#include "attn2d/runtime/cuda/backend.hpp"
#include "attn2d/runtime/files/record.hpp"
#include "attn2d/runtime/probe/probe.hpp"
#include "attn2d/runtime/run/run.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "cuda/double/machine.hpp"
#include "runtime/runs.hpp"

// Whole schedules through the executor, the CUDA device, the NCCL transport and the kernels.
namespace attn2d {
namespace {

constexpr double kEmulationTimeoutS = 120;

/// Equal shards, which NCCL's own collectives take.
Workload even_workload(int ranks) {
  return {.seq = 4 * ranks,
          .heads = ranks,
          .kv_heads = ranks,
          .head_dim = 16,
          .v_head_dim = 16,
          .ranks = ranks,
          .ranks_per_node = 2};
}

Workload ragged_workload(int ranks) {
  Workload workload = even_workload(ranks);
  workload.seq = 29;
  workload.heads = 6;
  workload.kv_heads = 2;
  workload.head_dim = 12;
  workload.v_head_dim = 8;
  workload.mask = Mask::causal().with_window(9).with_documents({5, 1, 20, 3});
  return workload;
}

Workload sparse_workload(int ranks) {
  Workload workload = even_workload(ranks);
  workload.seq = 3;
  workload.batch = 2;
  workload.type = DataType::kFp16;
  workload.mask = Mask::full();
  return workload;
}

void expect_right_run(Worker& worker, const Schedule& schedule, std::uint64_t seed) {
  const RunResult result =
      run_schedule(worker, schedule, {.seed = seed, .check = true, .poison_memory = true});
  if (worker.world.rank() != 0) return;
  SCOPED_TRACE(fmt::format("{}, {} ranks, seed {}", schedule.spec, worker.world.size(), seed));
  EXPECT_LE(result.worst.error, result.worst.tolerance);
  EXPECT_EQ(result.sent_bytes_per_rank, count_busiest(schedule).sent_bytes);
  EXPECT_GT(result.forward_s, 0);
}

/// Shared, so that each self-test runs once.
const BackendKind& emulated_backend() {
  static const BackendKind backend = cuda_backend();
  return backend;
}

/// Runs the schedules in one job, and returns how many of NCCL's collectives that took.
int expect_right_runs(const std::vector<Schedule>& schedules, std::uint64_t seed,
                      bool with_cudnn = false) {
  const int ranks = schedules[0].workload.ranks;
  emulator::Machine machine({.gpus = ranks, .seed = seed});
  for (const Schedule& schedule : schedules) machine.assumed.add(schedule);
  EXPECT_NO_THROW(run_on_threads(ranks, kEmulationTimeoutS, [&](World& world) {
    Worker worker(world, emulated_backend(), 1);
    worker.choose_kernels(schedules[0].workload, with_cudnn);
    for (const Schedule& schedule : schedules) expect_right_run(worker, schedule, seed);
  }));
  EXPECT_THAT(machine.complaints(), testing::IsEmpty()) << ranks << " ranks, seed " << seed;
  EXPECT_EQ(machine.cudnn_calls > 0, with_cudnn);
  return machine.collectives;
}

/// Every algorithm, and the forms that a default does not take where there is a head for each rank.
std::vector<std::string> specs_to_run() {
  std::vector<std::string> specs;
  for (const Algorithm& algorithm : algorithms()) specs.push_back(algorithm.name);
  specs.insert(specs.end(), {"attn2d-plus:ulysses=1", "attn2d-plus:ulysses=2", "usp:ulysses=2",
                             "usp:ulysses=1:inner=2"});
  return specs;
}

class EveryAlgorithm : public testing::TestWithParam<std::string> {};

TEST_P(EveryAlgorithm, MatchesTheReferenceOn4And6Gpus) {
  for (const int ranks : {4, 6}) {
    const std::string& spec = GetParam();
    const auto run = [&](const char* options, Workload workload, int seed) {
      workload.training = parse_spec(spec).algorithm->trains;
      expect_right_runs({make_schedule(spec + options, workload)}, seed);
    };
    run("", even_workload(ranks), 1);
    run(":accumulate=fp32", even_workload(ranks), 2);
    run("", sparse_workload(ranks), ranks / 2 + 1);
    run("", ragged_workload(ranks), ranks / 2 + 4);
  }
}

// With few tokens a rank, some calls have a single row, and go to our kernels.
TEST_P(EveryAlgorithm, MatchesTheReferenceThroughCudnn) {
  for (const int ranks : {4, 6}) {
    Workload workload = even_workload(ranks);
    workload.training = parse_spec(GetParam()).algorithm->trains;
    workload.seq = 11;
    workload.heads = 6;
    workload.kv_heads = 2;
    workload.v_head_dim = 8;
    workload.batch = ranks == 4 ? 2 : 1;
    const Schedule short_shards = make_schedule(GetParam(), workload);
    workload.seq = 18 * ranks + 3;
    expect_right_runs({short_shards, make_schedule(GetParam(), workload)}, ranks / 2, true);
  }
}

INSTANTIATE_TEST_SUITE_P(CudaAlgorithms, EveryAlgorithm, testing::ValuesIn(specs_to_run()),
                         [](const testing::TestParamInfo<std::string>& info) {
                           std::string name = info.param;
                           std::replace_if(name.begin(), name.end(), ispunct, '_');
                           return name;
                         });

TEST(CudaAlgorithms, RanksShareOneGpuThroughCopies) {
  constexpr int kRanks = 4;
  emulator::Machine machine({.gpus = 1});
  run_on_threads(kRanks, kEmulationTimeoutS, [&](World& world) {
    Worker worker(world, emulated_backend(), 1);
    EXPECT_THAT(worker.backend.warnings, testing::ElementsAre(testing::HasSubstr("one GPU")));
    EXPECT_THROW(check_record_path("times.json", worker), InputError);
    for (const std::string& spec : specs_to_run()) {
      Workload workload = ragged_workload(kRanks);
      workload.training = parse_spec(spec).algorithm->trains;
      expect_right_run(worker, make_schedule(spec, workload), 1);
    }
  });
  EXPECT_THAT(machine.complaints(), testing::IsEmpty());
  EXPECT_EQ(machine.collectives, 0);
}

TEST(CudaAlgorithms, FewQueriesSplitTheKeysOfALongCache) {
  for (const int window : {0, 1500}) {
    Workload workload = even_workload(2);
    workload.seq = window > 0 ? 3 : 1;
    workload.batch = window > 0 ? 2 : 1;
    workload.cached = 4501;
    workload.kv_heads = 1;
    workload.training = false;
    if (window > 0) workload.mask = workload.mask.with_window(window);
    expect_right_runs({make_schedule("tree", workload), make_schedule("ring-zigzag", workload)}, 1);
  }
}

TEST(CudaAlgorithms, OneJobChangesCommunicatorsFromScheduleToSchedule) {
  std::vector<Schedule> schedules;
  for (const char* spec : {"attn2d-no:grid=2x3", "attn2d-no:grid=3x2", "allgather:head-chunk=2",
                           "attn2d-plus:ulysses=1:grid=2x3"}) {
    schedules.push_back(make_schedule(spec, even_workload(6)));
  }
  for (const std::uint64_t seed : {11, 12}) EXPECT_GT(expect_right_runs(schedules, seed), 0);
}

// Where a built-in algorithm launches on two communicators in a row, they lead to different peers,
// so either order would do. Here they lead to the same one.
TEST(CudaAlgorithms, TwoCommunicatorsToOnePeerLaunchInOneOrder) {
  Schedule schedule = make_schedule("ring", even_workload(2));
  schedule.program = [ring = schedule.program](int rank) {
    Program program = ring(rank);
    for (const Stream stream : {Stream::kSide, Stream::kCommunication}) {
      Buffer spare = program.inputs[0];
      spare.slot = program.slot_count++;
      const Operation swap{stream, Exchange{{{1 - rank, program.inputs[0]}}, {{1 - rank, spare}}}};
      program.forward.insert(program.forward.begin(),
                             Loop{1, [swap](int, Operations& out) { out.push_back(swap); }});
    }
    return program;
  };
  for (const std::uint64_t seed : {1, 2}) expect_right_runs({schedule}, seed);
}

/// With every exchange on the whole job's communicator.
Schedule without_rings(Schedule schedule) {
  schedule.program = [with_rings = schedule.program](int rank) {
    Program program = with_rings(rank);
    for (Loop& loop : program.forward) {
      loop.body = [body = loop.body](int iteration, Operations& out) {
        body(iteration, out);
        for (Operation& operation : out) {
          auto* const exchange = std::get_if<Exchange>(&operation.action);
          if (exchange != nullptr) *exchange = {exchange->sends, exchange->receives};
        }
      };
    }
    return program;
  };
  return schedule;
}

TEST(NcclDouble, FailsARunOnOtherCommunicatorsThanTheSimulators) {
  Workload workload = even_workload(4);
  workload.training = false;
  const Schedule rings = make_schedule("usp:ulysses=2", workload);
  const auto complaints_about = [](const Schedule& run, const Schedule& simulated) {
    emulator::Machine machine({.gpus = 4});
    machine.assumed.add(simulated);
    EXPECT_THROW(runtime_test::run_in_process(emulated_backend(), run, {}), RunError);
    return machine.complaints();
  };
  EXPECT_THAT(complaints_about(without_rings(rings), rings),
              testing::Contains("more bytes on a communicator than the simulator assumes"));
  EXPECT_THAT(complaints_about(rings, without_rings(rings)),
              testing::Contains("a communicator that the simulator does not assume"));
}

TEST(CudaAlgorithms, TimesLeaveOutTheHostsPauses) {
  // Each launch takes the host a second, and each piece of work takes a GPU a microsecond.
  const emulator::Machine machine({.gpus = 2, .launch_us = 1'000'000});
  const Schedule schedule = make_schedule("ring", even_workload(2));
  EXPECT_LT(runtime_test::run_in_process(emulated_backend(), schedule, {}).attention_s(), 1e-3);
}

TEST(CudaAlgorithms, TheScaleReachesTheKernelsAndTheCheckAllowsForTheirRounding) {
  const emulator::Machine machine({.gpus = 2});
  const Schedule schedule = make_schedule("ring", ragged_workload(2));
  const RunResult scaled =
      runtime_test::run_in_process(emulated_backend(), schedule, {.scale = 1.5, .check = true});
  EXPECT_LE(scaled.worst.error, tolerance_of(schedule.workload));
  const RunResult shifted = runtime_test::run_in_process(
      emulated_backend(), schedule,
      {.inputs = runtime_test::inputs_with_offset(Tensor::kK, 100), .check = true});
  EXPECT_GT(shifted.worst.error, tolerance_of(schedule.workload));
  EXPECT_LE(shifted.worst.error, shifted.worst.tolerance);
}

TEST(CudaAlgorithms, TheProbeRunsOnGpus) {
  emulator::Machine machine({.gpus = 2});
  const BackendKind backend = cuda_backend();
  run_on_threads(2, kEmulationTimeoutS, [&](World& world) {
    Worker worker(world, backend, 1);
    worker.choose_kernels(even_workload(2), true);
    const std::vector<Json> measurements =
        run_probe(worker, {.shape = even_workload(2), .longest_s = 1e-9, .iterations = 1});
    EXPECT_FALSE(measurements.empty());
  });
  EXPECT_THAT(machine.complaints(), testing::IsEmpty());
  // It asks for all-gathers, reduce-scatters and all-reduces, of two sizes, twice or more.
  EXPECT_GE(machine.collectives, 12);
}

TEST(CudaAlgorithms, OneRankOfACausalGridRunsAloneAndWhollyOnCudnn) {
  Workload workload = even_workload(8);
  workload.seq = 256;
  workload.heads = workload.kv_heads = 1;
  emulator::Machine machine({});
  run_on_threads(1, kEmulationTimeoutS, [&](World& world) {
    Worker worker(world, emulated_backend(), 1);
    worker.choose_kernels(workload, std::nullopt);
    worker.backend.device->accept(workload, true);
    for (const char* spec : {"attn2d-o", "attn2d-no", "attn2d-plus"}) {
      const int earlier_calls = machine.cudnn_calls;
      const RunResult result =
          run_schedule(worker, make_schedule(spec, workload), {.lone_rank = 7});
      EXPECT_GE(result.kernel_calls_per_rank, 2) << spec;
      EXPECT_EQ(machine.cudnn_calls - earlier_calls, result.kernel_calls_per_rank) << spec;
    }
  });
  EXPECT_THAT(machine.complaints(), testing::IsEmpty());
}

TEST(CudaAlgorithms, OneGpuNeedsNoCommunicator) {
  EXPECT_EQ(expect_right_runs({make_schedule("attn2d-no", ragged_workload(1))}, 1), 0);
}

}  // namespace
}  // namespace attn2d
