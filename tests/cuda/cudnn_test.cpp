// The real cuDNN, asked without a GPU whether it has an engine for the calls of real plans.
#include "attn2d/kernels/cuda/cudnn.hpp"

#include <cuda_runtime_api.h>
#include <fmt/core.h>
#include <gmock/gmock.h>

#include <set>

#include "attn2d/runtime/execute/tasks.hpp"
#include "attn2d/schedule/registry.hpp"

namespace {
int gpu_generation = 9;
}  // namespace

// The frontend asks the runtime which GPU this is. The linker sends those calls here.
extern "C" cudaError_t __wrap_cudaGetDevice(int* gpu) {
  *gpu = 0;
  return cudaSuccess;
}
#if CUDART_VERSION / 1000 == 12
#define __wrap_cudaGetDeviceProperties __wrap_cudaGetDeviceProperties_v2
#endif
extern "C" cudaError_t __wrap_cudaGetDeviceProperties(cudaDeviceProp* properties, int /*gpu*/) {
  *properties = {};
  properties->major = gpu_generation;
  return cudaSuccess;
}

namespace attn2d::cuda {
namespace {

/// Only the generation decides what cuDNN takes. The rest is an H100's.
std::string properties_of_gpu() {
  return fmt::format(
      R"({{"deviceVer":{},"multiProcessorCount":132,"warpSize":32,"maxSharedMemoryPerBlock":49152,
      "maxSharedMemoryPerBlockOptin":232448,"reservedSharedMemoryPerBlock":1024,
      "maxRegistersPerSM":65536,"maxCtasPerSM":32,"maxThreadsPerBlock":1024,"maxThreadsPerSM":2048,
      "maxBlockSize":[1024,1024,64],"maxGridSize":[2147483647,65535,65535],"regsPerBlock":65536,
      "totalGlobalMem":85000000000,"smClockRateKHz":1980000,"memClockRateKHz":2619000,
      "l2CacheSize":52428800,"supportCoopLaunch":1,"pciDeviceId":0,"isTccDriver":0,
      "cudaDeviceId":0,"driverVer":13000,"deviceName":"a GPU"}})",
      100 * gpu_generation);
}

/// Of the last rank's plan, once for each shape. Returns how many there are.
int expect_engines(const char* spec, const Workload& workload) {
  const lowered::RankPlan plan =
      lowered::lower(make_schedule(spec, workload).program(workload.ranks - 1), workload,
                     {.stock = kVarlenKernels});
  std::set<std::tuple<Pass, CallKind, std::int64_t, std::int64_t, std::int64_t, std::int64_t>>
      asked;
  for (const lowered::Step& step : plan.steps) {
    const auto* call = std::get_if<lowered::AttentionCall>(&step.work);
    if (call == nullptr || !call->call.dense ||
        !asked
             .emplace(call->pass, call->call.kind, call->q.shape[0], call->k.shape[0],
                      call->q.strides[0], call->k.strides[0])
             .second) {
      continue;
    }
    alignas(256) static std::byte never_read;
    const auto view = [&](lowered::View of) {
      of.offset = 0;
      return of.allocation == lowered::kNone ? TensorView{} : placed_view(plan, of, &never_read, 0);
    };
    EXPECT_NO_THROW(
        require_cudnn_engine({call->call.kind == CallKind::kCausal, 1, view(call->q), view(call->k),
                              view(call->v), view(call->o), view(call->lse), view(call->d_o),
                              view(call->dq), view(call->dk), view(call->dv)},
                             properties_of_gpu()))
        << spec << " on generation " << gpu_generation;
  }
  return static_cast<int>(asked.size());
}

Workload long_workload(int ranks, HeadSizes sizes = {128, 128}) {
  return {.seq = 131072,
          .heads = 32,
          .kv_heads = 8,
          .head_dim = sizes.key,
          .v_head_dim = sizes.value,
          .ranks = ranks,
          .ranks_per_node = 8};
}

class RealCudnn : public testing::TestWithParam<int> {
  void SetUp() override {
    if (cudnn_version() / 100 != 919) GTEST_SKIP() << "the GPU's description is that of cuDNN 9.19";
    gpu_generation = GetParam();
  }
};
INSTANTIATE_TEST_SUITE_P(Generations, RealCudnn, testing::Values(8, 9, 10));

TEST_P(RealCudnn, TakesTheCallsOfRingsAndGrids) {
  Workload ragged = long_workload(6);
  ragged.seq = 1029;
  ragged.batch = 2;
  ragged.type = DataType::kFp16;
  for (const char* spec : {"ring-zigzag", "ulysses", "attn2d-o", "attn2d-plus"}) {
    for (const Workload& workload : {long_workload(1), long_workload(32), ragged}) {
      EXPECT_GE(expect_engines(spec, workload), 2) << spec;
    }
  }
}

TEST_P(RealCudnn, TakesEveryHeadSizeThatItIsGiven) {
  for (const int key : {8, 40, 64, 128, 136, 192, 256}) {
    for (const int value : {8, 64, 128, 192, 256}) {
      if (cudnn_takes({key, value}, gpu_generation))
        expect_engines("ring", long_workload(1, {key, value}));
    }
  }
}

TEST_P(RealCudnn, ARefusalNamesItsCauseAndTheShapes) {
  const TensorView odd{nullptr, DataType::kBf16, 64, 1, 0, 2, 12};
  EXPECT_THAT(
      [&] {
        require_cudnn_engine({true, 1, odd, odd, odd, odd, odd}, properties_of_gpu());
      },
      testing::ThrowsMessage<RunError>(
          testing::ContainsRegex("multiple of 8.* Q 1/1536 2/12 64/24 12/1")));
}

}  // namespace
}  // namespace attn2d::cuda
