#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/algorithms/packed/assignment.hpp"

namespace attn2d::packed {

/// Relieves the ranks whose `room` is negative. They pass tokens on within their groups, and trade
/// whole documents for slightly shorter ones, which barely moves any work; what is still too much
/// after that, they borrow.
void fill_exactly(std::vector<Assigned>& all, std::vector<std::int64_t> room);

}  // namespace attn2d::packed
