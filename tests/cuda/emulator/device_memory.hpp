#pragma once

#include <cstddef>

// The emulated GPUs' memory. It is host memory, but only what was allocated here counts as theirs.
namespace attn2d::emulator {

/// Bytes that make a NaN in bf16, fp16 and fp32 alike.
inline constexpr int kPoisonByte = 0xff;

/// Aligned as by cudaMalloc, and full of NaN.
void* allocate(int gpu, std::size_t bytes);
/// False unless `address` starts a live allocation.
bool release(void* address);
std::size_t live_allocations();

struct Extent {
  const char* begin = nullptr;
  const char* end = nullptr;

  bool holds(const void* address, std::size_t bytes) const {
    const auto* first = static_cast<const char*>(address);
    return first >= begin && first < end && bytes <= static_cast<std::size_t>(end - first);
  }
};

/// The last allocation on `gpu` that starts at or before `address`; it may not hold it.
Extent allocation_near(int gpu, const void* address);

inline bool is_device_memory(int gpu, const void* address, std::size_t bytes) {
  return allocation_near(gpu, address).holds(address, bytes);
}

}  // namespace attn2d::emulator
