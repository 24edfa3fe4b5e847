#include "attn2d/schedule/program.hpp"

namespace attn2d {

void for_each_operation(const Program& program, Pass pass,
                        const std::function<void(const Operation&)>& visit) {
  Operations operations;
  for (const Loop& loop : program.loops(pass)) {
    for (int iteration = 0; iteration < loop.count; ++iteration) {
      operations.clear();
      loop.body(iteration, operations);
      for (const Operation& operation : operations) visit(operation);
    }
  }
}

Operations unroll(const Program& program, Pass pass) {
  Operations operations;
  for (const Loop& loop : program.loops(pass)) {
    for (int iteration = 0; iteration < loop.count; ++iteration) loop.body(iteration, operations);
  }
  return operations;
}

}  // namespace attn2d
