#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/sim/step/options.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// The flags that describe a scenario, as typed.
struct ScenarioFlags {
  std::string topology;
  WorkloadFlags workload;
  std::optional<int> layers;
  StepOptions step;
  Engine engine = Engine::kSimgrid;
};

/// Declares --topology, --engine, the workload flags and the step flags; not --algorithm.
void declare_scenario_flags(Flags& flags, ScenarioFlags& target);

/// Everything that a prediction needs but the algorithm.
struct Scenario {
  Topology topology;  ///< with as many nodes as the job needs
  Workload workload;  ///< the whole job, as predict_step takes it
  std::optional<Model> model;
  StepOptions step;
  Engine engine = Engine::kSimgrid;
};

/// What the simulator assumes where no flag and no model says otherwise.
Workload simulated_defaults();

/// Loads the topology and the model, and fills in the defaults. Throws InputError.
Scenario make_scenario(const ScenarioFlags& flags);

/// Spreads the same job in another way, and adds or drops nodes to match. Throws InputError.
Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step);

/// The head of a report: workload, topology, provenance, engine, degrees and assumptions.
Record scenario_record(const Scenario& scenario);
/// The lines above a table: cluster, model and workload.
std::string scenario_text(const Scenario& scenario);
/// Sentences on what every prediction for this scenario takes for granted.
std::vector<std::string> assumptions_of(const Scenario& scenario);

}  // namespace attn2d
