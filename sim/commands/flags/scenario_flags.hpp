#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/sim/commands/flags/pack_flags.hpp"
#include "attn2d/sim/scenario/pooling.hpp"

namespace attn2d {

/// The flags that describe a scenario, as typed.
struct ScenarioFlags {
  std::string topology;
  WorkloadFlags workload;
  std::optional<int> layers;
  StepOptions step;
  std::optional<Framework> framework;
  std::string model_flag;  ///< one that was given and needs a model
  Engine engine = Engine::kSimgrid;
  std::optional<AttentionCalls> calls;
  std::string kernels;
  std::vector<std::string> torch_kernels;
  std::optional<bool> cuda_graphs;
  PackFlags packs;
  PoolingOptions pooling;
  GivenFiles files;
};

/// Those of latent and top-k attention.
void declare_layer_flags(Flags& flags, ScenarioFlags& target);
/// Declares --topology, --engine, the workload flags and the step flags; not --algorithm.
void declare_scenario_flags(Flags& flags, ScenarioFlags& target);

/// What the simulator assumes where no flag and no model says otherwise.
Workload simulated_defaults();

/// Loads the topology and the model, and fills in the defaults. Throws InputError.
Scenario make_scenario(const ScenarioFlags& flags);

}  // namespace attn2d
