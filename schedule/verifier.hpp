#pragma once

#include "attn2d/schedule/program.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {

inline constexpr int kMaxVerifiedRanks = 512;
inline constexpr std::int64_t kMaxVerifiedTokens = std::int64_t{1} << 24;

/// A schedule is wrong. The message names the rank and the step.
class VerificationError : public RunError {
 public:
  using RunError::RunError;
};

/// Runs a schedule on sets instead of numbers, and throws VerificationError unless:
///   - every send has its receive, and all members of a collective agree on it;
///   - nothing deadlocks even if each rank runs all its streams as one, with unbuffered sends;
///   - nothing is read before it is written, or as something that it is not;
///   - every visible (query, key, head) triple counts exactly once in every result;
///   - each result ends at the owner of its input.
/// Throws InputError past the limits above.
void verify(const Schedule& schedule);

}  // namespace attn2d
