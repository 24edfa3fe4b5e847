#pragma once

#include <vector>

#include "attn2d/schedule/algorithms/packed/assignment.hpp"

namespace attn2d::packed {

/// A job's tokens, in segments that ascend.
struct JobTokens {
  /// [segment][cell]: those of a head group.
  std::vector<std::vector<TokenSet>> by_cell;
  /// [segment][GroupShape::index_of]: those that a rank hosts, which it owns or has borrowed.
  std::vector<std::vector<TokenSet>> by_host;

  int segments() const { return static_cast<int>(by_cell.size()); }
};

/// A document that is not whole on the rank that owns it. The side that costs more to send is cut
/// into segments, so that one travels during the kernel of another. The other side is one segment.
struct Job {
  int first_rank = 0;
  GroupShape shape;
  bool has_loans = false;
  JobTokens queries, keys;
  /// For each row, the keys that its queries see.
  std::vector<Interval> wanted_keys;

  const std::vector<TokenSet>& all_hosted() const {
    return (queries.segments() == 1 ? queries : keys).by_host.front();
  }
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
  int ranks_per_node = 1;
  /// Those that send least first.
  std::vector<Job> jobs;
  /// One for each lender and host. A rank lends itself what it owns of jobs that have loans.
  std::vector<Loan> loans;
  /// Before the other jobs, where that is soon. A lender's later transfers queue behind it.
  bool pays_back_early = true;
  std::vector<RankPart> ranks;
};

/// It depends on neither the batch nor the type, which a framework gives only with each call.
PackLayout lay_out_pack(const Workload& workload, const PackSettings& settings);

}  // namespace attn2d::packed
