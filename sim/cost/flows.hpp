#pragma once

#include <vector>

#include "attn2d/schedule/program/operation.hpp"
#include "attn2d/sim/cost/network.hpp"

// The one place where sends and all-to-alls become flows.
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

/// Of a call in which a rank sends `bytes` in all.
double call_latency_s(const ConnectionSpec& connection, double bytes);
/// What is left of a latency that passes while other chunks of the same transfer move.
double latency_beside_s(double latency_s, double transfer_s);

}  // namespace attn2d
