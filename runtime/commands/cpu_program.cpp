#include "attn2d/runtime/cpu_program.hpp"

#include "attn2d/runtime/commands/commands.hpp"
#include "attn2d/runtime/cpu/cpu_backend.hpp"

namespace attn2d {

int run_cpu_program(int argc, const char* const* argv) {
  const auto obstacle = [] {
    return std::string("this build has no CUDA back end; it needs the CUDA Toolkit and NCCL");
  };
  return run_program({{.name = "cuda", .obstacle = obstacle}, cpu_backend()}, argc, argv);
}

}  // namespace attn2d
