#pragma once

#include "attn2d/schedule/builder.hpp"

namespace attn2d {

/// Keys stay, and queries go round a team while kernels run. One all-to-all then takes every
/// partial result to its queries' owner. {Q} x {K, V} -> {O, LSE}, in the input type.
Block attend_on_query_ring(ProgramBuilder& builder, const Team& team, const Block& q,
                           const Block& kv);

/// Throws Infeasible for a ring whose all-to-all has too many messages to be of use.
void require_query_ring(int members);

}  // namespace attn2d
