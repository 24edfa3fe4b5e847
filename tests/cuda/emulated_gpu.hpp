#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/kernels/cpu/elements.hpp"
#include "cuda/emulator/device_memory.hpp"
#include "cuda/emulator/grid.hpp"

namespace attn2d {

/// For tests of kernels alone: a stream that runs each kernel at once, and memory that lives as
/// long as it does.
class EmulatedGpu final : public CUstream_st {
 public:
  explicit EmulatedGpu(std::uint64_t seed = 1) : next_seed_(seed << 32) {}
  EmulatedGpu(const EmulatedGpu&) = delete;
  EmulatedGpu& operator=(const EmulatedGpu&) = delete;
  ~EmulatedGpu() override {
    for (void* allocation : allocations_) emulator::release(allocation);
  }

  void submit(emulator::Grid grid) override {
    emulator::run_grid(grid, 0, next_seed_++, statistics_);
  }
  const emulator::Statistics& statistics() const { return statistics_; }

  template <typename Value>
  Value* upload(const std::vector<Value>& values) {
    void* const data = allocate(values.size() * sizeof(Value));
    if (!values.empty()) std::memcpy(data, values.data(), values.size() * sizeof(Value));
    return static_cast<Value*>(data);
  }
  /// Gives a shape memory, full of NaN.
  TensorView tensor(TensorView shape) {
    shape.data = allocate(shape.elements() * element_bytes(shape.type));
    return shape;
  }

 private:
  void* allocate(std::size_t bytes) {
    return allocations_.emplace_back(emulator::allocate(0, bytes));
  }

  std::uint64_t next_seed_;
  emulator::Statistics statistics_;
  std::vector<void*> allocations_;
};

inline std::vector<float> floats_of(const TensorView& view) {
  std::vector<float> values(view.elements());
  cpu::to_floats(view.data, view.type, view.elements(), values.data());
  return values;
}

inline TensorView holding(const TensorView& view, const std::vector<float>& values) {
  cpu::from_floats(values.data(), view.elements(), view.type, view.data);
  return view;
}

}  // namespace attn2d
