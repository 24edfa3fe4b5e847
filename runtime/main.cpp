#ifdef ATTN2D_HAS_CUDA_BACKEND
#include "attn2d/runtime/commands/commands.hpp"
#include "attn2d/runtime/cpu/cpu_backend.hpp"
#include "attn2d/runtime/cuda/backend.hpp"

int main(int argc, char** argv) {
  return attn2d::run_program({attn2d::cuda_backend(), attn2d::cpu_backend()}, argc, argv);
}
#else
#include "attn2d/runtime/cpu_program.hpp"

int main(int argc, char** argv) { return attn2d::run_cpu_program(argc, argv); }
#endif
