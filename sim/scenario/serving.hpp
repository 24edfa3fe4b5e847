#pragma once

#include <optional>

#include "attn2d/sim/scenario/scenario.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {

/// What follows a prefill.
struct Serving {
  /// One decoding step on all its tokens. A plan may switch algorithms for it; otherwise it is
  /// unset where the algorithm cannot take a cache.
  std::optional<double> next_token_s;
  /// The most tokens, cached and new, with which the same prefill fits; 0 if none does.
  std::optional<std::int64_t> longest_context;
};

/// Decoding runs all of a pipeline stage's sequences at once, from CUDA graphs.
void set_decoding_defaults(Scenario& scenario, bool micro_batch_given, bool graphs);

Serving predict_serving(const Scenario& scenario, const Spec& spec, const StepPrediction& prefill);

}  // namespace attn2d
