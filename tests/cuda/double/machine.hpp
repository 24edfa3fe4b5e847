#pragma once

#include <nccl.h>

#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <random>
#include <string>
#include <vector>

#include "cuda/double/assumptions.hpp"
#include "cuda/emulator/grid.hpp"

// A node of GPUs behind the CUDA runtime, NCCL, cuBLAS and cuDNN calls that the back end makes.
// Work is only queued until the host waits for it, and then runs in a seeded random legal order, so
// that a missing event gives wrong numbers. A broken rule is noted and answered with an error
// status.
namespace attn2d::emulator {

enum class NetworkFault : std::uint8_t { kNone, kReported, kSilent };

struct MachineSettings {
  int gpus = 1;
  /// Odd seeds let a GPU run only one NCCL launch at a time, in the order of the calls. Even seeds
  /// let communicators overlap. Real GPUs may do either.
  std::uint64_t seed = 1;
  bool has_driver = true;
  int capability = 9;
  int nccl_version = NCCL_VERSION_CODE;
  /// What the host spends on each NCCL launch.
  std::int64_t launch_us = 0;
  /// Stops the first transfer for good.
  NetworkFault network_fault = NetworkFault::kNone;
  /// Leaves out the last block of the machine's kernel with this number.
  int faulty_kernel = -1;
  int cudnn_version = 91900;  ///< 0 where the library is missing
  bool faulty_cudnn = false;  ///< it ignores the causal mask
};

enum class Progress : std::uint8_t { kBlocked, kMoved, kDone };

struct Work {
  std::function<Progress()> advance;
  /// Set on NCCL launches: whether all peers have made their calls.
  std::function<bool()> is_matched;
  std::int64_t queued_us = 0;  ///< on the hosts' clock
};

struct Queue final : CUstream_st {
  void submit(Grid grid) override;

  int gpu = 0;
  bool destroyed = false;
  std::deque<Work> work;
};

struct Gpu {
  bool host_waits = false;
  cudaError_t error = cudaSuccess;  ///< sticky
  std::vector<ncclComm_t> communicators;
};

/// Whatever else a handle points to. It lives as long as the machine, so that use after release is
/// seen.
struct Resource {
  virtual ~Resource() = default;
  bool released = false;
};

/// The calls act on the machine that exists; there is one at a time.
class Machine {
 public:
  explicit Machine(const MachineSettings& settings);
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;
  ~Machine();

  /// The rules broken so far, and what was never released.
  std::vector<std::string> complaints();

  AssumedCommunicators assumed;
  /// Set on a rank's thread, hides the other GPUs from it, as CUDA_VISIBLE_DEVICES would.
  inline static thread_local std::optional<int> only_visible_gpu;

  // The rest is for the doubles, which hold the lock that `call` takes.

  /// Runs the body of an API function, and turns a Violation into `failure`.
  template <typename Status, typename Body>
  static Status call(Status failure, Body body) {
    Machine& machine = *current_;
    const std::lock_guard lock(machine.mutex_);
    try {
      return body(machine);
    } catch (const Violation& violation) {
      machine.violations_.emplace_back(violation.what());
      return failure;
    }
  }

  Queue& make_queue();
  /// A live stream of the calling thread's GPU.
  Queue& queue_of(cudaStream_t stream);
  void enqueue(Queue& queue, Work work);
  /// For work that is done in one go.
  void enqueue_action(Queue& queue, std::function<void()> action);
  /// The calling thread waits for its GPU: runs whatever can run.
  void run();
  bool has_transfers_queued(int gpu) const;

  template <typename Kind>
  Kind& make() {
    return static_cast<Kind&>(*resources_.emplace_back(std::make_unique<Kind>()));
  }

  MachineSettings settings;
  std::mt19937_64 random;
  std::vector<Gpu> gpus;
  std::int64_t clock_us = 0;  ///< a tick for each piece of work
  std::int64_t host_clock_us = 0;
  int kernels = 0;
  int cudnn_calls = 0;
  int collectives = 0;  ///< of more than the one element that makes a barrier
  inline static thread_local int current_gpu = 0;

 private:
  bool is_ready_to_run(int gpu) const;
  bool advance(Queue& queue);

  inline static Machine* current_ = nullptr;
  std::mutex mutex_;
  std::vector<std::string> violations_;
  std::deque<Queue> queues_;
  std::vector<std::unique_ptr<Resource>> resources_;
};

inline void insist(bool condition, const char* violation) {
  if (!condition) throw Violation(violation);
}

template <typename Kind>
Kind& live(Kind* handle) {
  insist(handle != nullptr && !handle->released, "a handle that is null or was released");
  return *handle;
}

}  // namespace attn2d::emulator
