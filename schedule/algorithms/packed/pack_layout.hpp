#pragma once

#include <vector>

#include "attn2d/schedule/algorithms/packed/assignment.hpp"

namespace attn2d::packed {

/// A document that is not whole on the rank that owns it. It is worked on a segment at a time, so
/// that one segment travels during the kernel of another. Its ranks are numbered from `first_rank`:
/// by member of a head group, then by column, then by row.
struct Job {
  int first_rank = 0;
  GroupShape shape;
  bool has_loans = false;
  /// [segment][cell]: the tokens of a head group.
  std::vector<std::vector<TokenSet>> cell_tokens;
  /// [segment][rank]: those of them that a member hosts, which it owns or has borrowed.
  std::vector<std::vector<TokenSet>> hosted_tokens;
  /// For each row, the keys that its queries see.
  std::vector<Interval> wanted_keys;

  int segments() const { return static_cast<int>(cell_tokens.size()); }
};

/// Tokens that the lender owns, and that another rank hosts for a job.
struct Loan {
  int lender = 0;
  int host = 0;
  TokenSet tokens;
};

struct RankPart {
  /// Documents that stay whole here, longest first.
  std::vector<Interval> whole;
  /// Indices of its jobs and of the loans that it gives or takes, ascending.
  std::vector<int> jobs, loans;
};

/// Who owns which tokens of a pack, and who works on them.
struct PackLayout {
  /// Those that send least first. All ranks keep this order.
  std::vector<Job> jobs;
  /// One for each lender and host. A rank lends itself what it owns of jobs that have loans.
  std::vector<Loan> loans;
  std::vector<RankPart> ranks;
};

PackLayout lay_out_pack(const Workload& workload, double link_flops_per_byte, int most_segments);

}  // namespace attn2d::packed
