#pragma once

#include <span>
#include <vector>

#include "attn2d/sim/engine/fold/survey.hpp"
#include "attn2d/sim/engine/graph/player.hpp"

namespace attn2d {

/// Iterations that are skipped, and priced at the pace of the window before them.
struct Gap {
  int last_step = 0;  ///< of the window
  int measured = 0;   ///< steps over which the pace is taken; as many before them must agree
  double iterations = 0;
  double doubt = 0;  ///< see LoopSurvey
};

/// Which iterations of a pass to simulate.
struct FoldPlan {
  std::vector<LoopStep> steps;
  /// The iterations that each step stands for, in sums of bytes and kernel time.
  std::vector<double> weights;
  std::vector<Gap> gaps;
};

/// A window for each long run of like iterations, and everything else one by one. `measured` is
/// even; a larger one makes wider windows, and at last none.
FoldPlan plan_folds(std::span<const LoopSurvey> loops, int measured);

struct Extrapolation {
  double seconds = 0;
  double unsteady_s = 0;  ///< the error that wider windows could remove
  double doubtful_s = 0;  ///< the error that they could not
};

/// A long transfer or kernel from earlier on may outlast a window, and so hide its pace. Moves the
/// `first_clear_iteration` of each such loop past it; false if there is none.
bool postpone_hidden_windows(const FoldPlan& plan, const Playback& playback,
                             std::span<LoopSurvey> loops);

/// The time of the whole pass, from that of the plan's steps.
Extrapolation extrapolate(const FoldPlan& plan, const Playback& playback);

}  // namespace attn2d
