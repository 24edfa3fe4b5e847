// attn2drun on CPUs, with one more algorithm.

#include <attn2d/runtime/cpu_program.hpp>

#include "gather_queries.hpp"

int main(int argc, char** argv) {
  attn2d::register_algorithm(gather_queries());
  return attn2d::run_cpu_program(argc, argv);
}
