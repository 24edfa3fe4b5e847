#include "attn2d/runtime/commands.hpp"
#include "attn2d/runtime/cpu_backend.hpp"

#ifdef ATTN2D_HAS_CUDA_BACKEND
#include "attn2d/runtime/cuda/backend.hpp"
#else
namespace attn2d {
static BackendKind cuda_backend() {
  return {
      .name = "cuda", .obstacle = [] {
        return std::string("this build has no CUDA back end; it needs the CUDA Toolkit and NCCL");
      }};
}
}  // namespace attn2d
#endif

int main(int argc, char** argv) {
  return attn2d::run_program({attn2d::cuda_backend(), attn2d::cpu_backend()}, argc, argv);
}
