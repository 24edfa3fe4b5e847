#include "cuda/emulator/device_memory.hpp"

#include <cstring>
#include <map>
#include <mutex>
#include <new>

namespace attn2d::emulator {
namespace {

struct Allocation {
  int gpu;
  std::size_t bytes;
};

constexpr std::align_val_t kMallocAlignment{256};
std::mutex allocations_mutex;
std::map<const char*, Allocation> allocations;

}  // namespace

void* allocate(int gpu, std::size_t bytes) {
  void* const address = ::operator new(bytes, kMallocAlignment);
  std::memset(address, kPoisonByte, bytes);
  const std::lock_guard lock(allocations_mutex);
  allocations[static_cast<const char*>(address)] = {gpu, bytes};
  return address;
}

bool release(void* address) {
  const std::lock_guard lock(allocations_mutex);
  if (allocations.erase(static_cast<const char*>(address)) == 0) return false;
  ::operator delete(address, kMallocAlignment);
  return true;
}

std::size_t live_allocations() {
  const std::lock_guard lock(allocations_mutex);
  return allocations.size();
}

Extent allocation_near(int gpu, const void* address) {
  const std::lock_guard lock(allocations_mutex);
  auto found = allocations.upper_bound(static_cast<const char*>(address));
  if (found == allocations.begin() || (--found)->second.gpu != gpu) return {};
  return {found->first, found->first + found->second.bytes};
}

}  // namespace attn2d::emulator
