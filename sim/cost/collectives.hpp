#pragma once

#include <vector>

#include "attn2d/sim/cost/flows.hpp"

// The one place where all-gathers, reduce-scatters and all-reduces become flows.
namespace attn2d {

/// `steps` equal steps, one after another. A step starts all its flows and ends with the last.
/// To fold them, multiply each flow's bytes and latency by `steps`.
struct CollectiveSteps {
  int steps = 0;
  Flows flows;  ///< at most two from each member, in the members' order
};

/// From one GPU to the next, in `rings` of a group's rings.
struct RingHop {
  int from = 0;
  int to = 0;
  int rings = 1;
};

/// One ring for each NIC that the group has in a node. It does not depend on any rate.
struct RingLayout {
  int members = 0;
  int nodes = 1;
  int rings = 1;
  std::vector<RingHop> hops;
};
RingLayout ring_layout(const Network& network, const RankGroup& group);

/// An all-gather, reduce-scatter or all-reduce, with a flow for each of the layout's hops. It
/// starts once all members are ready. `bytes` is collective_bytes().
CollectiveSteps steps_over_hops(const Network& network, CollectiveKind kind,
                                const RingLayout& layout, double bytes);
CollectiveSteps ring_collective_steps(const Network& network, CollectiveKind kind,
                                      const RankGroup& group, double bytes);

}  // namespace attn2d
