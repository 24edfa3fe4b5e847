#pragma once

#include "attn2d/sim/calibrate/observations.hpp"
#include "attn2d/topologies/fields.hpp"

// Small sizes set no rate, and large ones no latency. A fit would still turn either to explain
// them, and with a small standard error.
namespace attn2d {

/// The largest row of each group whose times have come to grow with the work.
Observations rows_at_full_rate(const Observations& observations);

/// Whether the sizes can determine this number of `topology`.
bool sizes_can_determine(const NumberField& field, const Observations& observations,
                         const Topology& topology);

}  // namespace attn2d
