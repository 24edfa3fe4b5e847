#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/algorithms/packed/group_cost.hpp"

namespace attn2d::packed {

/// A document on the ranks from `first_rank`. Its tokens are dealt about evenly to the grid's
/// cells, each of which is one head group.
struct Assigned {
  Interval document;
  int first_rank = 0;
  GroupOption group;
  /// For each of its ranks, how many of the tokens it owns, and how many more it has no room for:
  /// those it borrows from ranks that have.
  std::vector<std::int64_t> owned, borrowed;
};

/// Places every document, so that ranks end at about the same time and none owns more than its even
/// share of the tokens. Longest first.
std::vector<Assigned> assign_documents(const Workload& workload, const GroupCosts& costs);

/// How many tokens a rank must own in the end.
std::int64_t token_quota(const Workload& workload, int rank);

}  // namespace attn2d::packed
