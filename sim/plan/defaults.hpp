#pragma once

#include <vector>

#include "attn2d/sim/scenario/evaluation.hpp"

namespace attn2d {

/// For each spec of a tuned algorithm, the options that it leaves out as the cost model chooses
/// them. A spec that is already as reports print it stays as it is, so that it means the same
/// again. A spec past the engine's limits, or a `timeline`'s, is refused before any search.
std::vector<Trial> with_chosen_options(const Scenario& scenario, const std::vector<Spec>& specs,
                                       bool timeline = false);

}  // namespace attn2d
