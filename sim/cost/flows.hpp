#pragma once

#include <vector>

#include "attn2d/schedule/operation.hpp"
#include "attn2d/sim/cost/network.hpp"

// The one place where sends and collectives become flows.
namespace attn2d {

/// Waits latency_s, then moves its bytes over Network::append_route(from, to) at its max-min share
/// of those links, and no faster than max_bytes_per_s (which may be kUnlimited).
struct Flow {
  int from = 0;
  int to = 0;
  double bytes = 0;
  double latency_s = 0;
  double max_bytes_per_s = kUnlimited;
};
using Flows = std::vector<Flow>;

/// All that one Exchange sends to one peer. It shares one connection, and so is one flow.
struct Send {
  double bytes = 0;
  int buffers = 1;
  int group_size = 2;           ///< ranks in the communicator
  bool beside_kernels = false;  ///< on any stream but the compute stream
};

/// A send, and a piece of an all-to-all, start once both ends are ready.
Flow send_flow(const Network& network, int from, int to, const Send& send);
/// `communicator_size` is given where the group is only a part of its communicator.
Flow all_to_all_flow(const Network& network, const RankGroup& group, int from, int to, double bytes,
                     int communicator_size = 0);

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
