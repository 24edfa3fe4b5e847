#pragma once

#include <vector>

#include "attn2d/schedule/recurrent/layer.hpp"
#include "attn2d/schedule/verifier.hpp"

namespace attn2d::recurrent {

/// Runs the ranks' schedules on sets of tokens, and throws VerificationError unless:
///   - every send has its receive, a rank sends only what it has, and all that it needs comes once;
///   - the runs cover each token once, and the layer's outputs end where its inputs began;
///   - each run's halo holds the tokens of its document that the convolution reaches;
///   - in each head, a run starts from the state of exactly its document's earlier runs, in order,
///     and its last state gets the gradient of exactly the later ones.
void verify(const Layer& layer, const std::vector<RankSchedule>& ranks);
void verify(const Layer& layer);

}  // namespace attn2d::recurrent
