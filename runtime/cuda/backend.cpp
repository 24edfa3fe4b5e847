#include "attn2d/runtime/cuda/backend.hpp"

#include <fmt/core.h>
#include <nccl.h>

#include <algorithm>
#include <cstdlib>
#include <map>

#include "attn2d/runtime/cuda/copy_transport.hpp"
#include "attn2d/runtime/cuda/cuda_device.hpp"
#include "attn2d/runtime/cuda/nccl_transport.hpp"

namespace attn2d {
namespace {

constexpr int kOldestCapability = 8;
/// The first with communicators that do not block, on which every deadline rests.
constexpr int kOldestNccl = NCCL_VERSION(2, 14, 0);

std::string cuda_version_text(int version) {
  return fmt::format("{}.{}", version / 1000, version % 1000 / 10);
}

std::string nccl_version_text(int version) {
  return fmt::format("{}.{}.{}", version / 10000, version % 10000 / 100, version % 100);
}

int visible_gpus() {
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaErrorInsufficientDriver) {
    throw RunError(fmt::format("there is no NVIDIA driver, or it is too old for CUDA {}",
                               cuda_version_text(CUDART_VERSION)));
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
    if (cuda::nccl_version() < kOldestNccl) return "the NCCL library is older than 2.14";
    return {};
  } catch (const RunError& error) {
    return error.what();
  }
}

/// A launcher may show each rank all of its node's GPUs or only its own, so only their identities
/// tell whether two ranks have chosen the same.
void require_a_gpu_each(const std::vector<std::string>& identities, int gpu_count) {
  std::map<std::string, int> rank_of_gpu;
  int rank = 0;
  for (const std::string& identity : identities) {
    const auto [holder, is_first] = rank_of_gpu.try_emplace(identity, rank);
    if (!is_first) {
      throw InputError(fmt::format(
          "ranks {} and {} would share a GPU, and NCCL needs one for each rank ({} visible here); "
          "use fewer ranks on a node, --backend cpu, or --ranks with one GPU visible",
          holder->second, rank, gpu_count));
    }
    ++rank;
  }
}

/// Called by all ranks together.
std::vector<std::string> warnings_about_job(World& world, const NodeLayout& layout, int gpu_count) {
  const bool misses_gpus = gpu_count < layout.local_ranks;
  const std::vector<int> hidden = all_gather_values<int>(world, {misses_gpus ? 1 : 0});
  const std::vector<int> versions = all_gather_values<int>(world, {cuda::nccl_version()});
  std::vector<std::string> warnings;
  if (const auto first = std::find(hidden.begin(), hidden.end(), 1); first != hidden.end()) {
    warnings.push_back(fmt::format(
        "Rank {} does not see the GPUs of its node's other ranks, so NCCL may fail, or go round "
        "NVLink and be slow. Leave all of a node's GPUs visible: no --gpus-per-task or --gpu-bind, "
        "and one CUDA_VISIBLE_DEVICES for all its ranks.",
        first - hidden.begin()));
  }
  const auto blocking =
      std::find_if(versions.begin(), versions.end(), cuda::needs_blocking_communicators);
  if (world.size() > 1 && blocking != versions.end()) {
    warnings.push_back(fmt::format(
        "NCCL {} is unsafe with communicators that do not block, so these do, and --timeout cannot "
        "end a wait to connect. Keep a time limit on the job, or use NCCL 2.27 or later.",
        nccl_version_text(*blocking)));
  }
  return warnings;
}

Backend create_cuda_backend(World& world, const BackendSettings& settings,
                            const std::shared_ptr<cuda::SelfTest>& self_test,
                            const std::shared_ptr<cuda::PendingSends>& pending) {
  int gpu_count = 0;
  int ordinal = 0;
  int driver_version = 0;
  cudaDeviceProp gpu{};
  agree(world, [&] {
    gpu_count = visible_gpus();
    cuda::check(cudaDriverGetVersion(&driver_version), "reading the driver's version");
    ordinal = settings.layout.local_rank % gpu_count;
    gpu = cuda::properties_of(ordinal);
    if (!has_bf16_tensor_cores(gpu)) throw InputError(too_old_message(gpu));
  });
  const std::vector<std::string> identities =
      all_gather(world, {gpu.uuid.bytes, sizeof(gpu.uuid.bytes)});
  Backend backend{.versions = {{"nccl", nccl_version_text(cuda::nccl_version())},
                               {"cuda", cuda_version_text(CUDART_VERSION)},
                               {"driver", cuda_version_text(driver_version)}},
                  .shares_one_gpu = world.size() > 1 && world.name() == std::string("threads") &&
                                    std::ranges::count(identities, identities[0]) == world.size()};
  if (backend.shares_one_gpu) {
    backend.warnings = {fmt::format(
        "All {} ranks share one GPU, with copies for transfers: the results hold for a cluster, "
        "and the times do not.",
        world.size())};
  } else {
    require_a_gpu_each(identities, gpu_count);
    backend.warnings = warnings_about_job(world, settings.layout, gpu_count);
  }

  const cuda::Streams* streams = nullptr;
  agree(world, [&] {
    auto device = std::make_unique<cuda::CudaDevice>(ordinal, self_test);
    streams = &device->streams();
    backend.device = std::move(device);
  });
  if (backend.shares_one_gpu) {
    backend.transport = std::make_unique<cuda::CopyTransport>(world, *streams, pending);
  } else {
    backend.transport = std::make_unique<cuda::NcclTransport>(world, *streams);
  }
  return backend;
}

}  // namespace

BackendKind cuda_backend() {
  // From 2.26 on, this makes a GPU start the kernels of several communicators in the order of the
  // calls, which is the same on all ranks.
  setenv("NCCL_LAUNCH_ORDER_IMPLICIT", "1", /*overwrite=*/0);
  return {.name = "cuda",
          .default_type = DataType::kBf16,
          .obstacle = cuda_obstacle,
          .create = [self_test = std::make_shared<cuda::SelfTest>(),
                     pending = std::make_shared<cuda::PendingSends>()](
                        World& world, const BackendSettings& settings) {
            return create_cuda_backend(world, settings, self_test, pending);
          }};
}

}  // namespace attn2d
