#pragma once

#include <optional>

#include "attn2d/sim/scenario/scenario.hpp"
#include "attn2d/sim/step/step.hpp"
#include "attn2d/topologies/provenance.hpp"

// Where 8 in 10 real runs should fall. docs/validation.md has the errors that these rest on.
namespace attn2d {

struct TimeRange {
  double low_s = 0;
  double high_s = 0;
};

/// The parts of the topology that the scenario's job uses.
TopologyParts parts_of_job(const Scenario& scenario);

// Each is unset where the model has parts that are left out or guessed, whose error is unknown.
std::optional<TimeRange> attention_range(const Scenario& scenario, const Prediction& attention);
std::optional<TimeRange> step_range(const Scenario& scenario, const StepPrediction& step,
                                    const Prediction& attention);

}  // namespace attn2d
