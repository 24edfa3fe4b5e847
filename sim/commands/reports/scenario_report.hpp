#pragma once

#include <string>
#include <vector>

#include "attn2d/sim/scenario/evaluation.hpp"
#include "attn2d/support/json.hpp"

// A scenario and its evaluations, as the parts of a report.
namespace attn2d {

/// The head of a report: workload, topology, provenance, engine, degrees and assumptions.
Json scenario_record(const Scenario& scenario);
/// The lines above a table: cluster, model and workload.
std::string scenario_text(const Scenario& scenario);
/// Sentences on what every prediction for this scenario takes for granted.
std::vector<std::string> assumptions_of(const Scenario& scenario);

/// A result of a report. `baseline` may be null.
Json result_record(const Evaluation& evaluation, const Evaluation* baseline);

Json pooling_record(const Pooling& pooling);

}  // namespace attn2d
