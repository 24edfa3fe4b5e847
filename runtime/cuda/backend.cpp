#include "attn2d/runtime/cuda/backend.hpp"

#include <fmt/core.h>
#include <nccl.h>

#include <cstdlib>
#include <map>

#include "attn2d/runtime/cuda/cuda_device.hpp"
#include "attn2d/runtime/cuda/nccl_transport.hpp"

namespace attn2d {
namespace {

constexpr int kOldestCapability = 8;
/// The first with communicators that do not block, on which every deadline rests.
constexpr int kOldestNccl = NCCL_VERSION(2, 14, 0);

int visible_gpus() {
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaErrorInsufficientDriver) {
    throw RunError(fmt::format("there is no NVIDIA driver, or it is too old for CUDA {}.{}",
                               CUDART_VERSION / 1000, CUDART_VERSION % 1000 / 10));
  }
  if (status == cudaErrorNoDevice) throw RunError("the NVIDIA driver sees no GPU");
  cuda::check(status, "counting the GPUs");
  return count;
}

bool has_bf16_tensor_cores(const cudaDeviceProp& gpu) { return gpu.major >= kOldestCapability; }

std::string too_old_message(const cudaDeviceProp& gpu) {
  return fmt::format("the {} has compute capability {}.{}, and the kernels need {}.0 or later",
                     gpu.name, gpu.major, gpu.minor, kOldestCapability);
}

std::string cuda_obstacle() {
  try {
    visible_gpus();
    const cudaDeviceProp first = cuda::properties_of(0);
    if (!has_bf16_tensor_cores(first)) return too_old_message(first);
    int version = 0;
    if (ncclGetVersion(&version) != ncclSuccess || version < kOldestNccl) {
      return "the NCCL library is older than 2.14";
    }
    return {};
  } catch (const RunError& error) {
    return error.what();
  }
}

/// A launcher may show each rank all of its node's GPUs or only its own, so only their identities
/// tell whether two ranks have chosen the same.
void require_a_gpu_each(World& world, const cudaDeviceProp& gpu, int gpu_count) {
  std::map<std::string, int> rank_of_gpu;
  int rank = 0;
  for (const std::string& identity : all_gather(world, {gpu.uuid.bytes, sizeof(gpu.uuid.bytes)})) {
    const auto [holder, is_first] = rank_of_gpu.try_emplace(identity, rank);
    if (!is_first) {
      throw InputError(fmt::format(
          "ranks {} and {} would share a GPU, and NCCL needs one for each rank ({} visible here); "
          "use fewer ranks on a node, or --backend cpu",
          holder->second, rank, gpu_count));
    }
    ++rank;
  }
}

Backend create_cuda_backend(World& world, const BackendSettings& settings,
                            const std::shared_ptr<cuda::SelfTest>& self_test) {
  int gpu_count = 0;
  int ordinal = 0;
  cudaDeviceProp gpu{};
  agree(world, [&] {
    gpu_count = visible_gpus();
    ordinal = settings.layout.local_rank % gpu_count;
    gpu = cuda::properties_of(ordinal);
    if (!has_bf16_tensor_cores(gpu)) throw InputError(too_old_message(gpu));
  });
  require_a_gpu_each(world, gpu, gpu_count);

  std::unique_ptr<cuda::CudaDevice> device;
  agree(world, [&] { device = std::make_unique<cuda::CudaDevice>(ordinal, self_test); });
  auto transport = std::make_unique<cuda::NcclTransport>(world, device->streams());
  return {std::move(device), std::move(transport)};
}

}  // namespace

BackendKind cuda_backend() {
  // From 2.26 on, this makes a GPU start the kernels of several communicators in the order of the
  // calls, which is the same on all ranks.
  setenv("NCCL_LAUNCH_ORDER_IMPLICIT", "1", /*overwrite=*/0);
  return {.name = "cuda",
          .default_type = DataType::kBf16,
          .obstacle = cuda_obstacle,
          .create = [self_test = std::make_shared<cuda::SelfTest>()](
                        World& world, const BackendSettings& settings) {
            return create_cuda_backend(world, settings, self_test);
          }};
}

}  // namespace attn2d
