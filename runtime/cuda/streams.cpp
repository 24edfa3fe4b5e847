#include "attn2d/runtime/cuda/streams.hpp"

#include <chrono>

namespace attn2d::cuda {

Streams::Streams(int gpu) : gpu_(gpu) {
  check(cudaSetDevice(gpu), "selecting a GPU");
  int lowest = 0;
  int highest = 0;
  check(cudaDeviceGetStreamPriorityRange(&lowest, &highest), "reading the stream priorities");
  for (int index = 0; index < kStreamCount; ++index) {
    // Without priority, a transfer's few blocks would queue behind an attention kernel's many.
    const int priority = static_cast<Stream>(index) == Stream::kCompute ? lowest : highest;
    cudaStream_t stream = nullptr;
    check(cudaStreamCreateWithPriority(&stream, cudaStreamNonBlocking, priority),
          "creating a stream");
    streams_[index].reset(stream);
  }
}

cudaError_t Streams::query() const {
  for (const auto& stream : streams_) {
    if (const cudaError_t status = cudaStreamQuery(stream.get())) return status;
  }
  return cudaSuccess;
}

cudaError_t Streams::synchronize() const {
  for (const auto& stream : streams_) {
    if (const cudaError_t status = cudaStreamSynchronize(stream.get())) return status;
  }
  return cudaSuccess;
}

void Gate::close(cudaStream_t stream) {
  {
    const std::lock_guard lock(mutex_);
    is_open_ = false;
  }
  check(cudaLaunchHostFunc(stream, wait, this), "holding back a stream");
}

void Gate::open() {
  const std::lock_guard lock(mutex_);
  is_open_ = true;
  opened_.notify_all();
}

void Gate::wait(void* gate) {
  // The host may itself be waiting for the stream: for room in a full queue, or to load a kernel.
  constexpr std::chrono::milliseconds kLongestWait{100};
  Gate& self = *static_cast<Gate*>(gate);
  std::unique_lock lock(self.mutex_);
  self.opened_.wait_for(lock, kLongestWait, [&] { return self.is_open_; });
}

}  // namespace attn2d::cuda
