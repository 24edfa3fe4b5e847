#pragma once

#include <cstddef>

#include "cuda/emulator/warp.hpp"

// What the CUDA thread that is running now may ask of the emulator. A call that breaks a rule never
// returns: run_grid throws instead.
namespace attn2d::emulator {

struct ThreadPlace {
  int thread = 0;
  int block = 0;
};
inline ThreadPlace running;

/// Returns once the instruction has been carried out for the whole warp.
void stop_for(const Operands& operands);

/// Both check bounds and alignment.
void check_global(const void* address, std::size_t bytes, std::size_t alignment);
char* shared_at(int offset, int bytes);

void start_copy(int offset, const void* source, int bytes, bool present);
void commit_started_copies();
void land_committed_copies();

}  // namespace attn2d::emulator
