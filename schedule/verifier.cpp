#include "attn2d/schedule/verifier.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/verify/pass_run.hpp"

namespace attn2d {
namespace {

using verification::Atoms;
using verification::RankMemory;

void require_equal_loops(const Program& program, const Program& first) {
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    const std::vector<Loop>& loops = program.loops(pass);
    if (!std::equal(
            loops.begin(), loops.end(), first.loops(pass).begin(), first.loops(pass).end(),
            [](const Loop& left, const Loop& right) { return left.count == right.count; })) {
      throw VerificationError(fmt::format("rank {} has other loops than rank 0", program.rank));
    }
  }
}

const Buffer& declared(const Buffers& buffers, Tensor tensor) {
  for (const Buffer& buffer : buffers) {
    if (buffer.tensor == tensor) return buffer;
  }
  throw verification::Violation(fmt::format("the program declares no {}", name_of(tensor)));
}

/// Each result, and the input at whose owner it must end.
struct Result {
  Tensor tensor, owner;
};

std::vector<Result> results_of(Pass pass) {
  using enum Tensor;
  if (pass == Pass::kForward) return {{kO, kQ}, {kLse, kLse}};
  return {{kDQ, kQ}, {kDK, kK}, {kDV, kV}};
}

const Buffer& checked_output(const Program& program, const RankMemory& memory, Result result) {
  const Buffer& output = declared(program.outputs, result.tensor);
  memory.read(output).require_complete();
  if (result.owner == result.tensor) return output;  // log-sum-exp may stay wherever it is made
  const Buffer& input = declared(program.inputs, result.owner);
  if (output.heads != input.heads || output.tokens != input.tokens) {
    throw verification::Violation(
        fmt::format("it ends with {}, but owns {}", to_string(output), to_string(input)));
  }
  return output;
}

void check_result(Result result, const std::vector<Program>& programs,
                  const std::vector<RankMemory>& memories, const Atoms& atoms,
                  std::int64_t cached) {
  std::vector<bool> held(atoms.token_atoms() * atoms.head_atoms());
  for (int token = 0; token < atoms.token_atoms() && atoms.first_token(token) < cached; ++token) {
    std::fill_n(held.begin() + token * atoms.head_atoms(), atoms.head_atoms(), true);
  }
  for (const Program& program : programs) {
    try {
      const Buffer& output = checked_output(program, memories[program.rank], result);
      const HeadRange heads = atoms.heads_of(output);
      for (const int token : atoms.of(output.tokens)) {
        std::fill_n(held.begin() + token * atoms.head_atoms() + heads.begin, heads.size(), true);
      }
    } catch (const verification::Violation& violation) {
      throw VerificationError(
          fmt::format("rank {}, after its last step: {}", program.rank, violation.what()));
    }
  }
  const auto gap = static_cast<int>(std::find(held.begin(), held.end(), false) - held.begin());
  if (gap < std::ssize(held)) {
    throw VerificationError(fmt::format(
        "no rank ends with {} for token {}, head {}", name_of(result.tensor),
        atoms.first_token(gap / atoms.head_atoms()), atoms.first_head(gap % atoms.head_atoms())));
  }
}

}  // namespace

void verify(const Schedule& schedule) {
  const Workload& workload = schedule.workload;
  if (workload.ranks > kMaxVerifiedRanks || workload.total_tokens() > kMaxVerifiedTokens) {
    throw InputError(fmt::format(
        "the verifier takes up to {} ranks and {} tokens, not {} and {}; lower --ranks or --seq",
        kMaxVerifiedRanks, kMaxVerifiedTokens, workload.ranks, workload.total_tokens()));
  }
  std::vector<Program> programs;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    programs.push_back(schedule.program(rank));
    require_equal_loops(programs.back(), programs.front());
  }
  const Atoms atoms(workload, programs);
  std::vector<RankMemory> memories;
  memories.reserve(programs.size());
  for (const Program& program : programs) memories.emplace_back(atoms, workload, program);

  std::vector<Result> results;
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    if (pass == Pass::kBackward && !workload.training) break;
    verification::run_pass(pass, programs, memories, atoms, workload);
    // Forward results are checked again: the backward pass must leave them alone.
    for (const Result result : results_of(pass)) {
      if (dim_of(result.tensor, workload) > 0) results.push_back(result);
    }
    for (const Result result : results)
      check_result(result, programs, memories, atoms, workload.cached);
  }
}

}  // namespace attn2d
