#pragma once

#include <string>
#include <vector>

#include "attn2d/sim/calibrate/calibration.hpp"
#include "attn2d/sim/calibrate/observations.hpp"

// The keys of a topology that each kind of measurement speaks of, and their fit.
namespace attn2d {

/// The plainest explanation comes first.
using Keys = std::vector<std::string>;

Keys memory_keys(const std::vector<MemoryTiming>& passes);
Keys kernel_keys();
/// Of the node's links or of the network.
Keys link_keys(const Topology& topology, TopologyPart part);

/// Sends alone cannot tell their cap from their link. Where the topology caps them, they set the
/// cap, unless they fill the link, or are so slow that it must be of another kind.
Keys keys_for_sends_alone(Keys keys, const Observations& sends, Topology topology);

/// Sets them in the calibration's topology, and lists them among its parameters.
void fit_keys(const Keys& keys, const Observations& observations, Calibration& calibration);

/// Collectives fill their links. So where a fit has capped them and no row shows the link to be any
/// faster, their rate is the link's, and holds for sends and all-to-alls too.
void lower_link_to_collectives(TopologyPart part, const Observations& observations,
                               Calibration& calibration);

}  // namespace attn2d
