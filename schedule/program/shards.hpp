#pragma once

#include <optional>

#include "attn2d/schedule/program.hpp"

namespace attn2d {

/// The tokens whose Q, K and V a rank starts with, besides any cache. Nothing where the schedule
/// divides something else, such as weights, and so cannot stand in for a framework's attention
/// call.
std::optional<TokenSet> shard_of(const Schedule& schedule, int rank);

}  // namespace attn2d
