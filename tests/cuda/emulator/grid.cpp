#include "cuda/emulator/grid.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cstring>
#include <limits>
#include <mutex>
#include <numeric>
#include <random>
#include <vector>

#include "cuda/emulator/device_memory.hpp"
#include "cuda/emulator/fiber.hpp"
#include "cuda/emulator/thread.hpp"

namespace attn2d::emulator {
namespace {

using cuda::kThreadsPerBlock;
using cuda::kWarpSize;
using cuda::kWarpsPerBlock;

struct AsyncCopy {
  char* target;
  const void* source;  ///< null for zeros
  int bytes;

  void land() const {
    source == nullptr ? std::memset(target, 0, bytes) : std::memcpy(target, source, bytes);
  }
};

struct CudaThread {
  Fiber fiber;
  std::vector<AsyncCopy> copies;  ///< in flight
  std::size_t committed = 0;      ///< of those, from the front
};

/// Runs one block at a time. Within a warp, each lane runs until it needs the others and then
/// hands over to the next lane; the last hands back to the scheduler.
struct Multiprocessor {
  std::mutex mutex;
  Context scheduler;
  std::array<CudaThread, kThreadsPerBlock> threads;
  std::array<WarpOperands, kWarpsPerBlock> operands;
  std::vector<char> shared;

  const Grid* grid = nullptr;
  int gpu = 0;
  std::array<Extent, 4> recent_allocations;
  bool copies_land_late = false;
  int lane_step = 1;  ///< or -1
  const char* fault = nullptr;
} processor;

CudaThread& running_thread() { return processor.threads[running.thread]; }

void require(bool condition, const char* fault) {
  if (condition) return;
  processor.fault = fault;
  running_thread().fiber.switch_to(processor.scheduler);
}

void thread_body() {
  processor.grid->thread();
  require(running_thread().copies.empty(), "a thread ended with a cp.async in flight");
  stop_for({.instruction = Instruction::kExit});
}

/// Runs a warp's lanes up to their next common instruction, and carries that out.
Instruction step_warp(int warp, Statistics& statistics) {
  running.thread = warp * kWarpSize + (processor.lane_step > 0 ? 0 : kWarpSize - 1);
  processor.scheduler.switch_to(running_thread().fiber);
  if (processor.fault != nullptr) throw Violation(processor.fault);
  execute(processor.operands[warp], processor.shared, statistics);
  return processor.operands[warp][0].instruction;
}

/// Runs every warp to the next barrier or to its end, and returns how many ended.
int run_to_barrier(std::mt19937_64& random, Statistics& statistics) {
  // Mostly one warp gets as far ahead as it can; sometimes they interleave closely.
  const int burst = random() % 4 == 0 ? 1 + random() % 16 : std::numeric_limits<int>::max();
  std::vector<int> runnable(kWarpsPerBlock);
  std::iota(runnable.begin(), runnable.end(), 0);
  int ended = 0;
  while (!runnable.empty()) {
    const auto warp = runnable.begin() + random() % runnable.size();
    for (int step = 0; step < burst; ++step) {
      const Instruction instruction = step_warp(*warp, statistics);
      if (instruction != Instruction::kExit && instruction != Instruction::kSyncBlock) continue;
      ended += instruction == Instruction::kExit ? 1 : 0;
      runnable.erase(warp);
      break;
    }
  }
  return ended;
}

void run_block(std::mt19937_64& random, Statistics& statistics) {
  std::memset(processor.shared.data(), kPoisonByte, processor.shared.size());
  processor.copies_land_late = random() % 2 == 0;
  processor.lane_step = random() % 2 == 0 ? 1 : -1;
  for (CudaThread& thread : processor.threads) thread.fiber.restart<thread_body>();
  int ended = 0;
  while (ended == 0) ended = run_to_barrier(random, statistics);
  if (ended < kWarpsPerBlock) throw Violation("a barrier that some warps never reach");
}

void drop_threads() {
  processor.fault = nullptr;
  for (CudaThread& thread : processor.threads) {
    thread.fiber.forget_frames();
    thread.copies.clear();
    thread.committed = 0;
  }
}

}  // namespace

void stop_for(const Operands& operands) {
  const int lane = running.thread % kWarpSize;
  processor.operands[running.thread / kWarpSize][lane] = operands;
  Fiber& own = running_thread().fiber;
  const int next_lane = lane + processor.lane_step;
  if (next_lane < 0 || next_lane == kWarpSize) return own.switch_to(processor.scheduler);
  running.thread += processor.lane_step;
  own.switch_to(running_thread().fiber);
}

void check_global(const void* address, std::size_t bytes, std::size_t alignment) {
  require((reinterpret_cast<std::uintptr_t>(address) & (alignment - 1)) == 0,
          "a misaligned access to global memory");
  auto& recent = processor.recent_allocations;
  for (const Extent& allocation : recent) {
    if (allocation.holds(address, bytes)) return;
  }
  std::rotate(recent.begin(), recent.end() - 1, recent.end());
  recent[0] = allocation_near(processor.gpu, address);
  require(recent[0].holds(address, bytes), "an access outside this GPU's allocations");
}

char* shared_at(int offset, int bytes) {
  require((offset & (bytes - 1)) == 0, "a misaligned access to shared memory");
  require(offset >= 0 && offset + bytes <= processor.grid->shared_bytes,
          "an access outside shared memory");
  return processor.shared.data() + offset;
}

void start_copy(int offset, const void* source, int bytes, bool present) {
  check_global(source, present ? bytes : 0, bytes);
  const AsyncCopy copy{shared_at(offset, bytes), present ? source : nullptr, bytes};
  if (!processor.copies_land_late) return copy.land();
  std::memset(copy.target, kPoisonByte, bytes);
  running_thread().copies.push_back(copy);
}

void commit_started_copies() { running_thread().committed = running_thread().copies.size(); }

void land_committed_copies() {
  CudaThread& thread = running_thread();
  const auto end = thread.copies.begin() + thread.committed;
  std::for_each(thread.copies.begin(), end, [](const AsyncCopy& copy) { copy.land(); });
  thread.copies.erase(thread.copies.begin(), end);
  thread.committed = 0;
}

void run_grid(const Grid& grid, int gpu, std::uint64_t seed, Statistics& statistics) {
  const std::lock_guard lock(processor.mutex);
  processor.grid = &grid;
  processor.gpu = gpu;
  processor.recent_allocations = {};
  processor.shared.resize(std::max(grid.shared_bytes, 1));
  std::mt19937_64 random(seed);
  std::vector<int> blocks(grid.blocks);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::shuffle(blocks.begin(), blocks.end(), random);
  try {
    for (const int block : blocks) {
      running.block = block;
      run_block(random, statistics);
    }
  } catch (const Violation& violation) {
    drop_threads();
    throw Violation(fmt::format("{}, in block {}, warp {}", violation.what(), running.block,
                                running.thread / kWarpSize));
  }
}

}  // namespace attn2d::emulator
