#pragma once

#include <array>
#include <condition_variable>
#include <mutex>

#include "attn2d/runtime/cuda/handles.hpp"
#include "attn2d/schedule/program/operation.hpp"

namespace attn2d::cuda {

/// A schedule's streams on one GPU, which becomes the calling thread's.
class Streams {
 public:
  explicit Streams(int gpu);

  int gpu() const { return gpu_; }
  cudaStream_t operator[](Stream stream) const { return streams_[static_cast<int>(stream)].get(); }

  /// Without waiting: cudaSuccess if all are empty, else cudaErrorNotReady or a kernel's error.
  cudaError_t query() const;
  /// Waits without a deadline, so no transfer may be queued.
  cudaError_t synchronize() const;

 private:
  int gpu_;
  std::array<Owned<cudaStream_t, cudaStreamDestroy>, kStreamCount> streams_;
};

/// Holds back a stream while the host queues work behind it, so that the host's pauses leave no
/// gaps between timed events. It must outlive the stream's work.
class Gate {
 public:
  /// The stream must have passed the gate's last use.
  void close(cudaStream_t stream);
  void open();

 private:
  static void wait(void* gate);

  std::mutex mutex_;
  std::condition_variable opened_;
  bool is_open_ = true;
};

}  // namespace attn2d::cuda
