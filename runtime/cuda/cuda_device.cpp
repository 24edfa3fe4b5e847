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

void CudaDevice::accept(const Workload& workload) {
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
  self_test_->require_pass(*this, streams_, workload);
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
  if (std::holds_alternative<GemmKernel>(kernel)) gemm_on(stream);
  const auto* forward = std::get_if<ForwardArguments>(&kernel);
  const std::int64_t bytes = forward == nullptr ? 0 : forward_workspace_bytes(forward->inputs);
  Workspace& workspace = workspaces_[static_cast<int>(stream)];
  if (bytes <= workspace.bytes) return;
  void* address = nullptr;
  check(cudaMalloc(&address, bytes), "allocating room for split keys");
  workspace = {Allocation(address), bytes};
}

void CudaDevice::launch(Stream stream, const Kernel& kernel) {
  cudaStream_t handle = streams_[stream];
  std::visit(Overloaded{
                 [&](const ForwardArguments& forward) {
                   const Workspace& workspace = workspaces_[static_cast<int>(stream)];
                   const bool fits = forward_workspace_bytes(forward.inputs) <= workspace.bytes;
                   attend(forward, handle, fits ? workspace.memory.get() : nullptr);
                 },
                 [&](const BackwardArguments& backward) { attend_backward(backward, handle); },
                 [&](const RowDotArguments& arguments) { row_dot(arguments, handle); },
                 [&](const MergeArguments& arguments) { merge(arguments, handle); },
                 [&](const CopyKernel& arguments) { copy(arguments.move, handle); },
                 [&](const AccumulateKernel& arguments) { accumulate(arguments.move, handle); },
                 [&](const FillKernel& filling) { fill(filling.tensor, filling.value, handle); },
                 [&](const GemmKernel& gemm) { gemm_on(stream).launch(gemm); },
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
