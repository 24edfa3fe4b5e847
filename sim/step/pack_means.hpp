#pragma once

#include <vector>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/step/options.hpp"
#include "attn2d/sim/step/simulation_cache.hpp"

// One group's attention over the packs of StepOptions, or on its workload alone where there are
// none. Throws Infeasible as make_schedule does.
namespace attn2d {

struct PackedPrediction {
  /// Times and links are means. The ranks' kernel times are those of the slowest pack.
  Prediction attention;
  std::vector<double> pack_seconds;  ///< of each pack that the sample stands for
  Counts counts;  ///< the means of bytes and FLOPs, and the most of calls and memory
};
PackedPrediction predict_on_packs(const Spec& spec, const Workload& group,
                                  const StepOptions& options, SimulationCache& simulations);

/// One kernel over the whole sequence, shared out evenly.
double even_attention_s(const Workload& workload, Pass pass, const Topology& topology);

}  // namespace attn2d
