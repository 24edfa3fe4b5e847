#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "attn2d/sim/plan/pytorch.hpp"
#include "attn2d/sim/scenario/evaluation.hpp"
#include "attn2d/sim/scenario/pooling.hpp"

namespace attn2d {

struct Plan {
  /// What the choices point into.
  std::shared_ptr<const std::deque<Scenario>> layouts;
  /// The fastest that fit, at most two for each algorithm. If nothing fits, the leanest alone.
  std::vector<Choice> ranking;
  std::optional<Choice> launch;  ///< the best that the framework offers and that fits
  Choice baseline;               ///< Ring in its best layout, whether it fits or not
  int estimated = 0;             ///< settings that the analytic engine tried
  int confirmed = 0;
  int dropped = 0;        ///< of those estimated, for lack of memory
  PytorchAdvice pytorch;  ///< in the winner's layout
};

/// Searches the specs' algorithms, their unset options, the layouts and what `pooling` leaves
/// unset. If nothing fits, it lets the layouts exceed their framework and searches again. Throws
/// InputError if no spec can take the workload.
Plan make_plan(const std::vector<Scenario>& loaded, const PoolingOptions& pooling,
               const std::vector<Spec>& specs);

}  // namespace attn2d
