#pragma once

#include <cstdint>
#include <functional>
#include <stdexcept>

// Runs CUDA kernels on the host, a fiber for each thread, as unkindly as the rules allow: blocks
// and warps go in seeded random order, shared memory starts as NaN, and an asynchronous copy lands
// at the first or the last legal moment.
namespace attn2d::emulator {

/// A kernel did something that is undefined on a GPU.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

struct Grid {
  int blocks = 1;
  int shared_bytes = 0;
  std::function<void()> thread;
};

struct Statistics {
  std::int64_t mma_instructions = 0;
  /// Rows of an ldmatrix that share their banks with another row of the same matrix.
  std::int64_t bank_conflicts = 0;
};

/// Adds to `statistics`, and throws Violation.
void run_grid(const Grid& grid, int gpu, std::uint64_t seed, Statistics& statistics);

}  // namespace attn2d::emulator

/// What a cudaStream_t points to: whoever decides when a kernel runs.
struct CUstream_st {
  virtual ~CUstream_st() = default;
  virtual void submit(attn2d::emulator::Grid grid) = 0;
};
