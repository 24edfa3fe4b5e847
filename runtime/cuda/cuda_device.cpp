#include "attn2d/runtime/cuda/cuda_device.hpp"

#include <nvtx3/nvToolsExt.h>

#include <algorithm>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/cuda/tiling.hpp"

namespace attn2d::cuda {

cudaDeviceProp properties_of(int gpu) {
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, gpu), "reading a GPU's properties");
  return properties;
}

CudaDevice::CudaDevice(int gpu, std::shared_ptr<SelfTest> self_test)
    : streams_(gpu), self_test_(std::move(self_test)) {}

std::string CudaDevice::name() const { return properties_of(streams_.gpu()).name; }

void CudaDevice::accept(const Workload& workload, bool with_cudnn) {
  if (workload.type == DataType::kFp32) {
    throw InputError(
        "the CUDA kernels do not take fp32; use --dtype bf16 or fp16, or --backend cpu");
  }
  const int head_size = std::max(workload.head_dim, workload.v_head_dim);
  if (head_size > kMaxHeadSize) {
    throw InputError(
        fmt::format("the CUDA kernels take head sizes up to {}, not {}; use --backend cpu",
                    kMaxHeadSize, head_size));
  }
  if (with_cudnn && !cudnn_) cudnn_ = make_cudnn(streams_[Stream::kCompute]);
  self_test_->require_pass(*this, streams_, workload, with_cudnn);
}

std::string CudaDevice::obstacle_to_cudnn(const Workload& workload) {
  if (workload.type == DataType::kFp32) return "it takes no fp32";
  // It builds a plan for each shape, so attn2d.torch gives it none of these either.
  if (workload.mask.document_ends().size() > 1 || workload.mask.window() > 0 ||
      workload.has_cache()) {
    return "it is given no packed documents, windows or KV caches";
  }
  const HeadSizes sizes{workload.head_dim, workload.v_head_dim};
  const cudaDeviceProp gpu = properties_of(streams_.gpu());
  if (!cudnn_takes(sizes, gpu.major)) {
    return fmt::format("it takes no head sizes of {} and {} on the {}", sizes.key, sizes.value,
                       gpu.name);
  }
  try {
    if (cudnn_version() < kOldestCudnn) return "the cuDNN library is older than 9.10";
    return {};
  } catch (const RunError& error) {
    return error.what();
  }
}

std::string CudaDevice::cudnn_release() const {
  const int version = cudnn_version();
  return fmt::format("{}.{}.{}", version / 10000, version / 100 % 100, version % 100);
}

std::int64_t CudaDevice::workspace_bytes(const AttentionInputs& shapes, Pass pass) const {
  if (pass == Pass::kForward) return forward_workspace_bytes(shapes);
  // cuDNN sums dQ in fp32, and makes dK and dV for each query head.
  const std::int64_t bytes_per_head =
      shapes.q.rows * shapes.q.dim * element_bytes(DataType::kFp32) +
      shapes.k.rows * (shapes.k.dim + shapes.v.dim) * kInputBytes;
  return cudnn_ ? bytes_per_head * shapes.q.batch * shapes.q.heads : 0;
}

std::int64_t CudaDevice::total_bytes() const {
  return static_cast<std::int64_t>(properties_of(streams_.gpu()).totalGlobalMem);
}

std::int64_t CudaDevice::available_bytes() const {
  std::size_t free_bytes = 0;
  std::size_t total_bytes = 0;
  check(cudaMemGetInfo(&free_bytes, &total_bytes), "reading the free memory");
  return static_cast<std::int64_t>(free_bytes);
}

DeviceMemory CudaDevice::allocate(std::int64_t bytes) {
  void* address = nullptr;
  check(cudaMalloc(&address, bytes), fmt::format("allocating {} bytes", bytes).c_str());
  return {static_cast<std::byte*>(address),
          [this](std::byte* memory) { release(Allocation(memory)); }};
}

void CudaDevice::release(Allocation allocation) {
  // cudaFree waits for the whole GPU. After a failure a transfer may be stuck there until the
  // transport is aborted, so the memory then stays until the device goes.
  if (streams_.query() != cudaSuccess) released_while_busy_.push_back(std::move(allocation));
}

void CudaDevice::transfer(void* to, const void* from, std::int64_t bytes,
                          cudaMemcpyKind direction) {
  // A plain cudaMemcpy may return before the GPU has the data, and our streams do not wait for it.
  check(cudaMemcpyAsync(to, from, bytes, direction, streams_[Stream::kCompute]), "starting a copy");
  check(streams_.synchronize(), "copying between the host and the GPU");
}

void CudaDevice::upload(void* to, const void* from, std::int64_t bytes) {
  transfer(to, from, bytes, cudaMemcpyHostToDevice);
}

void CudaDevice::download(void* to, const void* from, std::int64_t bytes) {
  transfer(to, from, bytes, cudaMemcpyDeviceToHost);
}

Gemm& CudaDevice::gemm_on(Stream stream) {
  std::optional<Gemm>& gemm = gemms_[static_cast<int>(stream)];
  return gemm ? *gemm : gemm.emplace(streams_[stream]);
}

void CudaDevice::prepare(Stream stream, const Kernel& kernel) {
  if (std::holds_alternative<GemmArguments>(kernel)) gemm_on(stream);
  std::int64_t bytes = 0;
  if (const auto* forward = std::get_if<ForwardArguments>(&kernel)) {
    bytes = forward_workspace_bytes(forward->inputs);
  } else if (const auto* call = std::get_if<DenseAttention>(&kernel)) {
    bytes = cudnn_->prepare(*call);
  }
  Workspace& workspace = workspaces_[static_cast<int>(stream)];
  if (bytes <= workspace.bytes) return;
  workspace = {};
  void* address = nullptr;
  check(cudaMalloc(&address, bytes),
        fmt::format("allocating {} bytes of workspace", bytes).c_str());
  workspace = {Allocation(address), bytes};
}

void CudaDevice::launch(Stream stream, const Kernel& kernel) {
  cudaStream_t handle = streams_[stream];
  const Workspace& workspace = workspaces_[static_cast<int>(stream)];
  std::visit(Overloaded{
                 [&](const ForwardArguments& forward) {
                   const bool fits = forward_workspace_bytes(forward.inputs) <= workspace.bytes;
                   attend(forward, handle, fits ? workspace.memory.get() : nullptr);
                 },
                 [&](const BackwardArguments& backward) { attend_backward(backward, handle); },
                 [&](const RowDotArguments& arguments) { row_dot(arguments, handle); },
                 [&](const CombineArguments& arguments) { combine(arguments, handle); },
                 [&](const DenseAttention& call) { cudnn_->launch(call, workspace.memory.get()); },
                 [&](const GemmArguments& gemm) { gemm_on(stream).launch(gemm); },
             },
             kernel);
}

void CudaDevice::reserve_events(int count) {
  while (std::ssize(events_) < count) events_.push_back(make_event());
}

void CudaDevice::record(Stream stream, Event event) {
  check(cudaEventRecord(events_[event].get(), streams_[stream]), "recording an event");
}

void CudaDevice::wait(Stream stream, Event event) {
  check(cudaStreamWaitEvent(streams_[stream], events_[event].get(), 0), "joining two streams");
}

double CudaDevice::seconds_between(Event earlier, Event later) {
  float milliseconds = 0;
  check(cudaEventElapsedTime(&milliseconds, events_[earlier].get(), events_[later].get()),
        "reading a time");
  return milliseconds / 1e3;
}

void CudaDevice::begin_range(const std::string& label) { nvtxRangePushA(label.c_str()); }
void CudaDevice::end_range() { nvtxRangePop(); }

}  // namespace attn2d::cuda
