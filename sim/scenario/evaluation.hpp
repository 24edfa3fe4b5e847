#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/scenario/ranges.hpp"
#include "attn2d/sim/scenario/serving.hpp"
#include "attn2d/sim/step/step.hpp"

namespace attn2d {

/// One algorithm in one scenario: a row of a comparison.
struct Evaluation {
  std::string asked;     ///< the spec as it was given
  std::string spec;      ///< with every option filled in, where feasible
  std::string reason;    ///< why the algorithm cannot take the workload; empty if it can
  Prediction attention;  ///< the mean, where there are packs
  std::vector<double> pack_attention_s;  ///< of each of them
  std::optional<TimeRange> attention_range, step_range;
  Counts counts;
  std::optional<StepPrediction> step;  ///< where there is a model
  std::optional<Serving> serving;      ///< and where the scenario serves

  bool feasible() const { return reason.empty(); }
  bool fits() const { return feasible() && (!step || step->fits); }
  /// What algorithms are ranked by: the step, or else the attention.
  double time_s() const { return step ? step->step_s : attention.attention_s(); }
  std::optional<TimeRange> time_range() const { return step ? step_range : attention_range; }
};

/// The schedule of one context-parallel group. Throws Infeasible.
Schedule group_schedule(const Scenario& scenario, const Spec& spec);
/// The same, or nothing where it is infeasible.
std::optional<Schedule> feasible_schedule(const Scenario& scenario, const Spec& spec);
/// Throws InputError if that schedule is past the limits of the scenario's engine.
void check_limits(const Scenario& scenario, const Spec& spec, bool timeline = false);

struct Trial {
  const Scenario* scenario = nullptr;
  Spec spec;
  std::string asked;  ///< the spec as it was given, if that was another
};

/// With the scenario's own engine. Without `all_links` it keeps the busiest link alone.
Evaluation evaluate(const Trial& trial, bool all_links = false);

/// The same, with simulations of that engine and topology that may be known already.
Evaluation evaluate(const Trial& trial, SimulationCache& simulations, bool all_links = false);
/// Only what time_s() and fits() read. A step needs the attention of one micro-batch, so that of
/// the whole batch is left out.
Evaluation evaluate_time(const Trial& trial, SimulationCache& simulations);

/// Evaluates on all cores, and shows progress under the name `activity`. A trial past its engine's
/// limits is refused before any runs.
std::vector<Evaluation> evaluate_all(const std::vector<Trial>& trials, const std::string& activity,
                                     bool all_links = false);

/// Fastest first; then those that do not fit in memory; then the infeasible.
bool ranks_before(const Evaluation& left, const Evaluation& right);

/// The evaluation of kBaselineAlgorithm with its default options, or null.
const Evaluation* find_baseline(const Scenario& scenario,
                                const std::vector<Evaluation>& evaluations);

/// Throws InputError, with the reasons, unless one of them is feasible.
void require_feasible(const std::vector<Evaluation>& evaluations);

}  // namespace attn2d
