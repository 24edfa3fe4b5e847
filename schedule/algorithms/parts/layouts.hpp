#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/program/steps.hpp"
#include "attn2d/support/arithmetic.hpp"

// Ways to deal tokens to ranks, and the arithmetic of rings and grids.
namespace attn2d {

/// The tokens of share `index` of `shares`.
using TokenLayout = TokenSet (*)(std::int64_t seq, int shares, int index);

TokenSet contiguous_share(std::int64_t seq, int shares, int index);
TokenSet cyclic_share(std::int64_t seq, int shares, int index);
/// Chunks `index` and 2 * shares - 1 - `index`, which balances a causal mask.
TokenSet zigzag_share(std::int64_t seq, int shares, int index);

/// The keys that the queries of a contiguous share see.
Interval keys_seen_by_share(const Mask& mask, std::int64_t seq, int shares, int index);

/// A group that shares the whole sequence.
Team sequence_team(const RankGroup& group, std::int64_t seq, TokenLayout layout);

/// Ascending.
std::vector<int> divisors_of(int value);

/// The traffic of one head of the key side, where that of a query head is 1.
double key_head_share(const Workload& workload);

/// Part `index` of the heads cut into `parts`.
HeadRange head_share(int heads, int parts, int index);

}  // namespace attn2d
