#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/models/model.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/sim/step/options.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// Everything that a prediction needs but the algorithm.
struct Scenario {
  Topology topology;  ///< with as many nodes as the job needs
  Workload workload;  ///< the whole job, as predict_step takes it
  std::optional<Model> model;
  StepOptions step;
  Engine engine = Engine::kSimgrid;
  /// The words of a command line that give its cluster, model and mask, for reports to quote.
  std::vector<std::string> job_flags;
  bool serves = false;  ///< the prefill is to be followed by decoding
};

/// The host then issues work at no cost.
void use_cuda_graphs(Scenario& scenario);

/// Spreads the same job in another way, and adds or drops nodes to match. Throws InputError.
Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step);

}  // namespace attn2d
