#pragma once

#include <vector>

#include "attn2d/sim/cost/collectives.hpp"
#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

inline constexpr int kMaxAllToAllGpus = 4096;

/// One row of nccl-tests, run by all of a network's GPUs and by nothing else, in closed form: the
/// busiest link or the slowest connection, with its latency.
///
/// Routes are walked once, and one of each kind of flow and link is kept. A time then costs as
/// little for 500 nodes as for 2, which is what a fit needs.
class PatternTimer {
 public:
  PatternTimer(const Network& network, Pattern pattern);

  /// `network` may differ from the constructor's in its rates, caps and connections' latencies.
  double seconds(const Network& network, double bytes, bool beside_kernels = false) const;

 private:
  struct LoadedLink {
    int link = 0;
    std::vector<double> flows;  ///< how many like each of the layout's hops cross it
  };

  CollectiveSteps steps(const Network& network, double bytes, bool beside_kernels) const;

  Pattern pattern_;
  RingLayout layout_;  ///< with one hop of each kind
  std::vector<LoadedLink> links_;
};

/// For one row. Throws InputError for an all-to-all past the limit.
double pattern_seconds(const Network& network, Pattern pattern, double bytes);

}  // namespace attn2d
