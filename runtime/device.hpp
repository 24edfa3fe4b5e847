#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <variant>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/schedule/program.hpp"

namespace attn2d {

using Kernel = std::variant<ForwardArguments, BackwardArguments, DenseAttention, RowDotArguments,
                            CombineArguments, GemmArguments>;

/// Frees itself, and must not outlive its device.
using DeviceMemory = std::shared_ptr<std::byte>;
/// Of every allocation.
inline constexpr std::int64_t kDeviceAlignment = 256;

/// A point on a stream, by its number below the count given to Device::reserve_events.
using Event = int;

/// One rank's memory, kernels and three streams. All calls come from the thread that made it.
///
/// Calls that take a stream only queue work, and Transport::finish waits for it. The others are
/// made while nothing is queued, and are done when they return. Failures are RunError.
class Device {
 public:
  Device() = default;
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  virtual ~Device() = default;

  /// The hardware, as in "NVIDIA H100 80GB HBM3".
  virtual std::string name() const = 0;
  /// Called before a workload is timed. Throws InputError if the kernels cannot take its type or
  /// head sizes, and RunError if they fail a self-test.
  virtual void accept(const Workload& workload, bool with_cudnn) = 0;
  /// Why it cannot give this workload's DenseAttention to cuDNN; empty if it can.
  virtual std::string obstacle_to_cudnn(const Workload& /*workload*/) {
    return "it needs --backend cuda";
  }
  /// As in "9.19.0", where there is no obstacle.
  virtual std::string cudnn_release() const { return {}; }

  /// Whether allocations come out of the host's memory, which the ranks of a node share.
  virtual bool uses_host_memory() const = 0;
  virtual std::int64_t total_bytes() const = 0;
  virtual std::int64_t available_bytes() const = 0;
  /// `bytes` is positive, as in upload and download.
  virtual DeviceMemory allocate(std::int64_t bytes) = 0;
  virtual void upload(void* to, const void* from, std::int64_t bytes) = 0;
  virtual void download(void* to, const void* from, std::int64_t bytes) = 0;

  /// About what `prepare` would allocate for attention on these shapes, whose pointers are null.
  virtual std::int64_t workspace_bytes(const AttentionInputs& shapes, Pass pass) const = 0;
  /// Shows each kernel before the timed region, so that any workspace can be allocated then.
  virtual void prepare(Stream stream, const Kernel& kernel) = 0;
  virtual void launch(Stream stream, const Kernel& kernel) = 0;

  /// Makes sure that the events below `count` exist.
  virtual void reserve_events(int count) = 0;
  virtual void record(Stream stream, Event event) = 0;
  /// Holds back later work on `stream` until the latest record of `event` has been reached.
  virtual void wait(Stream stream, Event event) = 0;
  virtual double seconds_between(Event earlier, Event later) = 0;

  /// Names, for a profiler, the work that is queued between the two calls.
  virtual void begin_range(const std::string& /*label*/) {}
  virtual void end_range() {}
};

}  // namespace attn2d
