#pragma once

#include <array>
#include <memory>
#include <optional>
#include <vector>

#include "attn2d/kernels/cuda/cudnn.hpp"
#include "attn2d/runtime/cuda/gemm.hpp"
#include "attn2d/runtime/cuda/self_test.hpp"
#include "attn2d/runtime/cuda/streams.hpp"
#include "attn2d/runtime/device.hpp"

namespace attn2d::cuda {

cudaDeviceProp properties_of(int gpu);

class CudaDevice final : public Device {
 public:
  CudaDevice(int gpu, std::shared_ptr<SelfTest> self_test);

  const Streams& streams() const { return streams_; }

  std::string name() const override;
  void accept(const Workload& workload, bool with_cudnn) override;
  std::string obstacle_to_cudnn(const Workload& workload) override;
  std::string cudnn_release() const override;

  bool uses_host_memory() const override { return false; }
  std::int64_t total_bytes() const override;
  std::int64_t available_bytes() const override;
  DeviceMemory allocate(std::int64_t bytes) override;
  void upload(void* to, const void* from, std::int64_t bytes) override;
  void download(void* to, const void* from, std::int64_t bytes) override;

  std::int64_t workspace_bytes(const AttentionInputs& shapes, Pass pass) const override;
  void prepare(Stream stream, const Kernel& kernel) override;
  void launch(Stream stream, const Kernel& kernel) override;

  void reserve_events(int count) override;
  void record(Stream stream, Event event) override;
  void wait(Stream stream, Event event) override;
  double seconds_between(Event earlier, Event later) override;

  void begin_range(const std::string& label) override;
  void end_range() override;

 private:
  using Allocation = Owned<void*, cudaFree>;
  struct Workspace {
    Allocation memory;
    std::int64_t bytes = 0;
  };

  void release(Allocation allocation);
  void transfer(void* to, const void* from, std::int64_t bytes, cudaMemcpyKind direction);
  Gemm& gemm_on(Stream stream);

  Streams streams_;
  std::shared_ptr<SelfTest> self_test_;
  std::vector<Owned<cudaEvent_t, cudaEventDestroy>> events_;
  std::array<std::optional<Gemm>, kStreamCount> gemms_;
  std::unique_ptr<Cudnn> cudnn_;  ///< on the compute stream
  std::array<Workspace, kStreamCount> workspaces_;
  std::vector<Allocation> released_while_busy_;
};

}  // namespace attn2d::cuda
