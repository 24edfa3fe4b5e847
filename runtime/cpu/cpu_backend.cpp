#include "attn2d/runtime/cpu/cpu_backend.hpp"

#include <fmt/core.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <new>

#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/runtime/cpu/host_streams.hpp"
#include "attn2d/support/machine.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

std::size_t cpu_scratch_bytes(const Kernel& kernel, int threads) {
  if (const auto* forward = std::get_if<ForwardArguments>(&kernel)) {
    return cpu::forward_scratch_bytes(forward->inputs, threads);
  }
  if (const auto* backward = std::get_if<BackwardArguments>(&kernel)) {
    return cpu::backward_scratch_bytes(backward->inputs, threads);
  }
  return std::holds_alternative<GemmArguments>(kernel) ? cpu::gemm_scratch_bytes(threads) : 0;
}

void run_on_cpu(const Kernel& kernel, std::span<std::byte> scratch, cpu::ThreadPool* pool) {
  std::visit(
      Overloaded{
          [&](const ForwardArguments& forward) { cpu::attend(forward, scratch, pool); },
          [&](const BackwardArguments& backward) { cpu::attend_backward(backward, scratch, pool); },
          [&](const RowDotArguments& row_dot) { cpu::row_dot(row_dot, pool); },
          [&](const CombineArguments& combine) { cpu::combine(combine, pool); },
          [](const DenseAttention&) { throw RunError("the CPU has no cuDNN"); },
          [&](const GemmArguments& gemm) { cpu::gemm(gemm, scratch, pool); },
      },
      kernel);
}

class CpuDevice final : public Device {
 public:
  explicit CpuDevice(int threads) : pool_(threads) {}

  HostStreams& streams() { return streams_; }

  std::string name() const override {
    return fmt::format("CPU, {}, {} a rank", cpu::instruction_set(),
                       counted(pool_.size(), "thread"));
  }
  void accept(const Workload& /*workload*/, bool /*with_cudnn*/) override {}

  bool uses_host_memory() const override { return true; }
  std::int64_t total_bytes() const override {
    return std::int64_t{sysconf(_SC_PHYS_PAGES)} * sysconf(_SC_PAGESIZE);
  }
  std::int64_t available_bytes() const override { return available_memory_bytes(); }
  DeviceMemory allocate(std::int64_t bytes) override {
    // A head's rows lie about a page apart, so the kernels gain from huge pages.
    constexpr std::int64_t kHugePageBytes = std::int64_t{2} << 20;
    const bool huge = bytes >= kHugePageBytes;
    const auto alignment = static_cast<std::align_val_t>(huge ? kHugePageBytes : kDeviceAlignment);
    void* start = ::operator new(bytes, alignment);
    if (huge) madvise(start, bytes, MADV_HUGEPAGE);
    return {static_cast<std::byte*>(start),
            [alignment](std::byte* memory) { ::operator delete(memory, alignment); }};
  }
  void upload(void* to, const void* from, std::int64_t bytes) override {
    std::memcpy(to, from, bytes);
  }
  void download(void* to, const void* from, std::int64_t bytes) override {
    std::memcpy(to, from, bytes);
  }

  std::int64_t workspace_bytes(const AttentionInputs& shapes, Pass pass) const override {
    const auto bytes_of =
        pass == Pass::kForward ? cpu::forward_scratch_bytes : cpu::backward_scratch_bytes;
    return static_cast<std::int64_t>(bytes_of(shapes, pool_.size()));
  }
  void prepare(Stream stream, const Kernel& kernel) override {
    Scratch& scratch = scratch_[static_cast<int>(stream)];
    const std::size_t bytes = cpu_scratch_bytes(kernel, cpu::thread_count(pool_of(stream)));
    if (bytes > scratch.bytes) scratch = {allocate(static_cast<std::int64_t>(bytes)), bytes};
  }
  void launch(Stream stream, const Kernel& kernel) override {
    streams_.enqueue(stream, [this, stream, kernel] {
      run_on_cpu(kernel, scratch_of(stream), pool_of(stream));
    });
  }

  void reserve_events(int count) override { streams_.reserve_events(count); }
  void record(Stream stream, Event event) override { streams_.record(stream, event); }
  void wait(Stream stream, Event event) override { streams_.wait(stream, event); }
  double seconds_between(Event earlier, Event later) override {
    return streams_.seconds_between(earlier, later);
  }

 private:
  struct Scratch {
    DeviceMemory memory;
    std::size_t bytes = 0;
  };

  std::span<std::byte> scratch_of(Stream stream) const {
    const Scratch& scratch = scratch_[static_cast<int>(stream)];
    return {scratch.memory.get(), scratch.bytes};
  }
  /// The other streams keep to their own threads, or a pack would queue behind a long kernel.
  cpu::ThreadPool* pool_of(Stream stream) { return stream == Stream::kCompute ? &pool_ : nullptr; }

  cpu::ThreadPool pool_;
  std::array<Scratch, kStreamCount> scratch_;
  HostStreams streams_;
};

/// A transfer blocks its own stream's thread, so the other streams go on.
class HostTransport final : public Transport {
 public:
  HostTransport(World& world, HostStreams& streams) : world_(world), streams_(streams) {}

  void exchange(const StreamGroup& where, std::span<const Message> sends,
                std::span<const Message> receives) override {
    const Stream stream = where.stream;
    streams_.enqueue(
        stream, [&world = world_, stream, out = std::vector<Message>(sends.begin(), sends.end()),
                 in = std::vector<Message>(receives.begin(), receives.end())] {
          world.exchange(static_cast<int>(stream), out, in);
        });
  }

  void line_up() override {
    streams_.enqueue(Stream::kCompute, [&world = world_] { barrier(world); });
  }
  void finish() override { streams_.drain(); }

 private:
  World& world_;
  HostStreams& streams_;
};

Backend create_cpu_backend(World& world, const BackendSettings& settings) {
  Backend backend;
  agree(world, [&] {
    auto device = std::make_unique<CpuDevice>(settings.threads);
    backend.transport = std::make_unique<HostTransport>(world, device->streams());
    backend.device = std::move(device);
  });
  return backend;
}

}  // namespace

BackendKind cpu_backend() {
  return {.name = "cpu",
          .default_type = DataType::kFp32,
          .obstacle = [] { return std::string(); },
          .create = create_cpu_backend};
}

}  // namespace attn2d
