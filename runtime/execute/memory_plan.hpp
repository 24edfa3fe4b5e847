#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "attn2d/runtime/device.hpp"
#include "attn2d/schedule/program.hpp"

namespace attn2d {

/// Where a program's slots and staging lie in one allocation. Slots that only the forward pass
/// uses share memory with those that only the backward pass uses.
struct MemoryPlan {
  std::vector<std::int64_t> slot_offsets;
  std::array<std::int64_t, kStreamCount> staging_offsets{};
  std::int64_t arena_bytes = 0;

  // Estimates of what is allocated apart from the arena.
  std::int64_t other_device_bytes = 0;  ///< row tables and the kernels' workspace
  std::int64_t host_bytes = 0;          ///< the list of steps
};

/// Allocates nothing large, so it can size a run that is far too big.
MemoryPlan plan_memory(const Program& program, const Workload& workload, const Device& device);

constexpr std::int64_t aligned_for_device(std::int64_t bytes) {
  return (bytes + kDeviceAlignment - 1) / kDeviceAlignment * kDeviceAlignment;
}

}  // namespace attn2d
