#include "attn2d/runtime/cuda/backend.hpp"

#include <gmock/gmock.h>

#include "attn2d/runtime/files/record.hpp"
#include "attn2d/runtime/run/run.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/schedule/registry.hpp"
#include "cuda/double/machine.hpp"
#include "runtime/runs.hpp"

namespace attn2d {
namespace {

using emulator::Machine;
using emulator::NetworkFault;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

constexpr StreamGroup kPair{Stream::kCommunication, {0, 1, 2}};
constexpr StreamGroup kSidePair{Stream::kSide, {0, 1, 2}};

void run_ring(const Workload& workload) {
  runtime_test::run_in_process(cuda_backend(), make_schedule("ring", workload), {});
}

/// Gives each rank's back end to `body`.
void on_gpus(int ranks, double timeout_s, const std::function<void(World&, Backend&)>& body) {
  const BackendKind kind = cuda_backend();
  run_on_threads(ranks, timeout_s, [&](World& world) {
    Worker worker(world, kind, 1);
    worker.backend.transport->announce({kPair, kSidePair});
    body(world, worker.backend);
  });
}

void swap_with_other_rank(World& world, Backend& backend) {
  const DeviceMemory memory = backend.device->allocate(8);
  const Message send{1 - world.rank(), memory.get(), 4};
  const Message receive{1 - world.rank(), memory.get() + 4, 4};
  backend.transport->exchange(kPair, {&send, 1}, {&receive, 1});
  backend.transport->finish();
}

TEST(CudaBackend, SaysWhyItCannotRun) {
  const auto obstacle_on = [](const emulator::MachineSettings& settings) {
    const Machine machine(settings);
    return cuda_backend().obstacle();
  };
  EXPECT_EQ(obstacle_on({}), "");
  EXPECT_THAT(obstacle_on({.has_driver = false}), HasSubstr("no NVIDIA driver"));
  EXPECT_THAT(obstacle_on({.gpus = 0}), HasSubstr("no GPU"));
  EXPECT_THAT(obstacle_on({.capability = 7}), HasSubstr("capability 7.0"));
  EXPECT_THAT(obstacle_on({.nccl_version = NCCL_VERSION(2, 12, 0)}), HasSubstr("NCCL"));
}

TEST(CudaBackend, RefusesWhatItCannotTakeAsBadInput) {
  Machine machine({.gpus = 2});
  EXPECT_THAT([] { run_ring({.ranks = 3}); },
              ThrowsMessage<InputError>(HasSubstr("ranks 0 and 2 would share a GPU")));
  EXPECT_THAT([] { run_ring({.type = DataType::kFp32, .ranks = 2}); },
              ThrowsMessage<InputError>(HasSubstr("--dtype bf16")));
  EXPECT_THAT([] { run_ring({.v_head_dim = 264}); },
              ThrowsMessage<InputError>(HasSubstr("up to 256, not 264")));
  EXPECT_THAT([] { run_ring({.seq = 1 << 20, .heads = 64, .kv_heads = 64, .head_dim = 64}); },
              ThrowsMessage<InputError>(HasSubstr("of memory on a GPU")));
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

TEST(CudaBackend, NamesItsLibrariesAndItsWholeMemory) {
  const Machine machine({.nccl_version = NCCL_VERSION(2, 27, 5)});
  run_on_threads(1, 1, [](World& world) {
    const Worker worker(world, cuda_backend(), 1);
    const Json versions = versions_of(worker);
    EXPECT_EQ(dump_json(versions.at("nccl")), R"("2.27.5")");
    EXPECT_EQ(dump_json(versions.at("driver")), R"("14.2")");
    EXPECT_THAT(dump_json(versions.at("cuda")),
                HasSubstr(std::to_string(CUDART_VERSION / 1000) + "."));
    EXPECT_EQ(worker.backend.device->total_bytes(), 1 << 30);
    EXPECT_LT(worker.backend.device->available_bytes(), 1 << 30);
  });
}

TEST(CudaBackend, BlocksAndWarnsOnlyWhereNcclNeedsIt) {
  for (const int minor : {22, 23, 25, 26, 27}) {
    Machine machine({.gpus = 2, .nccl_version = NCCL_VERSION(2, minor, 1)});
    on_gpus(2, 120, [&](World& world, Backend& backend) {
      swap_with_other_rank(world, backend);
      EXPECT_EQ(backend.warnings.size(), minor >= 23 && minor <= 26 ? 1U : 0U) << minor;
    });
    EXPECT_THAT(machine.complaints(), IsEmpty()) << minor;
  }
}

TEST(CudaBackend, WarnsRanksThatEachSeeOneGpu) {
  Machine machine({.gpus = 2});
  const BackendKind kind = cuda_backend();
  run_on_threads(2, 120, [&](World& world) {
    Machine::only_visible_gpu = world.rank();
    const Worker worker(world, kind, 1);
    EXPECT_THAT(worker.backend.warnings, testing::ElementsAre(HasSubstr("--gpus-per-task")));
  });
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

void run_self_test(const Workload& workload, bool with_cudnn = false) {
  on_gpus(1, 1, [&](World&, Backend& backend) { backend.device->accept(workload, with_cudnn); });
}

TEST(CudaBackend, SelfTestNoticesOneMissingBlockOfAnyKernel) {
  const Workload workload{.head_dim = 64, .v_head_dim = 64};
  int kernels = 0;
  {
    const Machine healthy({});
    run_self_test(workload);
    kernels = healthy.kernels;
  }
  ASSERT_GE(kernels, 11);
  for (int kernel = 0; kernel < kernels; ++kernel) {
    const Machine faulty({.faulty_kernel = kernel});
    EXPECT_THAT([&] { run_self_test(workload); }, ThrowsMessage<RunError>(HasSubstr("self-test")))
        << "kernel " << kernel;
  }
}

TEST(CudaBackend, SelfTestNoticesAFaultyCudnn) {
  const Workload workload{.head_dim = 16, .v_head_dim = 8};
  {
    Machine healthy({});
    run_self_test(workload, true);
    EXPECT_EQ(healthy.cudnn_calls, 6) << "a rectangle and two triangles, in each pass";
    EXPECT_THAT(healthy.complaints(), IsEmpty());
  }
  const Machine faulty({.faulty_cudnn = true});
  EXPECT_THAT([&] { run_self_test(workload, true); },
              ThrowsMessage<RunError>(HasSubstr("cuDNN failed the self-test")));
}

TEST(CudaBackend, TakesCudnnWhereItCanAndSaysWhyNot) {
  const auto choice = [](const emulator::MachineSettings& settings, const Workload& workload,
                         std::optional<bool> wanted = {}) {
    const Machine machine(settings);
    std::string said;
    run_on_threads(1, 1, [&](World& world) {
      Worker worker(world, cuda_backend(), 1);
      worker.choose_kernels(workload, wanted);
      said = worker.kernels() + " " + worker.why_not_cudnn + versions_of(worker).value("cudnn", "");
    });
    return said;
  };
  const Workload plain{.seq = 8, .head_dim = 256, .v_head_dim = 256};
  Workload packed = plain;
  packed.mask = Mask::causal().with_documents({3, 5});
  EXPECT_EQ(choice({}, plain), "attn2drun-cudnn 9.19.0");
  EXPECT_EQ(choice({}, plain, false), "attn2d-cuda ");
  EXPECT_THAT(choice({}, packed), testing::ContainsRegex("^attn2d-cuda .*documents"));
  EXPECT_THAT(choice({.capability = 10}, plain), HasSubstr("no head sizes of 256"));
  EXPECT_THAT(choice({.cudnn_version = 90500}, plain), HasSubstr("older than 9.10"));
  EXPECT_THAT([&] { choice({.cudnn_version = 0}, plain, true); },
              ThrowsMessage<InputError>(HasSubstr("--kernels cudnn cannot run: libcudnn")));
}

TEST(CudaBackend, SelfTestPassesAtTheExtremeHeadSizes) {
  Machine machine({});
  for (const DataType type : {DataType::kBf16, DataType::kFp16}) {
    for (const int size : {1, 256}) {
      EXPECT_NO_THROW(run_self_test({.head_dim = size, .v_head_dim = size, .type = type}));
    }
  }
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

TEST(CudaBackend, ANetworkErrorAbortsEveryRank) {
  Machine machine({.gpus = 2, .network_fault = NetworkFault::kReported});
  EXPECT_THAT([] { on_gpus(2, 120, swap_with_other_rank); },
              ThrowsMessage<RunError>(HasSubstr("remote error")));
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

TEST(CudaBackend, ATransferThatNeverEndsMeetsTheDeadline) {
  Machine machine({.gpus = 2, .network_fault = NetworkFault::kSilent});
  EXPECT_THAT([] { on_gpus(2, 2, swap_with_other_rank); },
              ThrowsMessage<RunError>(HasSubstr("for its GPU's kernels and transfers")));
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

TEST(CudaBackend, ARankThatFailsWithATransferQueuedEndsTheJob) {
  Machine machine({.gpus = 2});
  const auto body = [](World& world, Backend& backend) {
    if (world.rank() == 0) return swap_with_other_rank(world, backend);
    const DeviceMemory memory = backend.device->allocate(4);
    const Message unmatched{0, memory.get(), 4};
    backend.transport->exchange(kSidePair, {&unmatched, 1}, {});
    throw RunError("out of luck");
  };
  EXPECT_THAT([&] { on_gpus(2, 120, body); }, ThrowsMessage<RunError>(HasSubstr("out of luck")));
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

TEST(CudaBackend, GemmIsRowMajor) {
  Machine machine({});
  std::vector<float> c(8);
  on_gpus(1, 1, [&](World&, Backend& backend) {
    const std::vector<float> a_and_b{1, 2, 3, 4, 5, 6, /* b */ 1, 0, 0, 1, 0, 1, 0, 1, 0, 0, 1, 1};
    const DeviceMemory inputs = backend.device->allocate(18 * sizeof(float));
    const DeviceMemory output = backend.device->allocate(8 * sizeof(float));
    backend.device->upload(inputs.get(), a_and_b.data(), 18 * sizeof(float));
    backend.device->launch(Stream::kCompute,
                           GemmArguments{inputs.get(), inputs.get() + 6 * sizeof(float),
                                         output.get(), DataType::kFp32, 2, 4, 3});
    backend.transport->finish();
    backend.device->download(c.data(), output.get(), 8 * sizeof(float));
  });
  EXPECT_THAT(c, testing::ElementsAre(1, 2, 3, 6, 4, 5, 6, 15));
  EXPECT_THAT(machine.complaints(), IsEmpty());
}

// The double is only evidence if it catches faulty host code.

/// What the machine holds against two ranks that make the exchanges that `calls` gives them.
std::vector<std::string> complaints_about(
    const std::function<void(int rank, Transport&, const Message&)>& calls) {
  Machine machine({.gpus = 2, .seed = 1});
  try {
    on_gpus(2, 120, [&](World& world, Backend& backend) {
      const DeviceMemory memory = backend.device->allocate(8);
      calls(world.rank(), *backend.transport, {1 - world.rank(), memory.get(), 8});
      backend.transport->finish();
    });
  } catch (const RunError&) {
    return machine.complaints();
  }
  return {};
}

TEST(NcclDouble, DoesNotBufferSends) {
  const auto both_send_first = [](int /*rank*/, Transport& transport, const Message& message) {
    transport.exchange(kPair, {&message, 1}, {});
    transport.exchange(kPair, {}, {&message, 1});
  };
  EXPECT_THAT(complaints_about(both_send_first), testing::Contains(HasSubstr("deadlock")));
}

TEST(NcclDouble, NeedsOneLaunchOrderAcrossCommunicators) {
  const auto crossed = [](int rank, Transport& transport, const Message& message) {
    if (rank == 0) transport.exchange(kPair, {&message, 1}, {});
    if (rank == 0) transport.exchange(kSidePair, {&message, 1}, {});
    if (rank == 1) transport.exchange(kSidePair, {}, {&message, 1});
    if (rank == 1) transport.exchange(kPair, {}, {&message, 1});
  };
  EXPECT_THAT(complaints_about(crossed), testing::Contains(HasSubstr("deadlock")));
}

TEST(NcclDouble, NeedsEqualCounts) {
  const auto unequal = [](int rank, Transport& transport, const Message& message) {
    const Message shorter{message.peer, message.data, 4};
    if (rank == 0) transport.exchange(kPair, {&shorter, 1}, {});
    if (rank == 1) transport.exchange(kPair, {}, {&message, 1});
  };
  EXPECT_THAT(complaints_about(unequal), testing::Contains(HasSubstr("count")));
}

}  // namespace
}  // namespace attn2d
