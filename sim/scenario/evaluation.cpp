#include "attn2d/sim/scenario/evaluation.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <tuple>

#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/sim/step/imbalance.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Dynamic groups differ so much that their mean says little of a layer's time.
void add_wait_for_groups(const Scenario& scenario, PackedPrediction& mean) {
  const StepOptions& step = scenario.step;
  const Imbalance imbalance(step.packs, scenario.workload.seq, step.data_parallel,
                            mean.pack_seconds);
  const double share = imbalance.wait_s(1, 0, step.packs->micro_batches);
  Prediction& attention = mean.attention;
  attention.exposed_comm_s += share * attention.attention_s();
  attention.forward_s *= 1 + share;
  attention.backward_s *= 1 + share;
}

Evaluation evaluated(const Trial& trial, SimulationCache& simulations, bool with_attention) {
  const Scenario& scenario = *trial.scenario;
  const Spec& spec = trial.spec;
  Evaluation evaluation{trial.asked.empty() ? to_string(spec) : trial.asked, to_string(spec)};
  try {
    const Schedule schedule = group_schedule(scenario, spec);
    if (scenario.model) {
      evaluation.step =
          predict_step(*scenario.model, spec, scenario.workload, scenario.step, simulations);
    }
    if (with_attention) {
      PackedPrediction mean = predict_on_packs(spec, schedule.workload, scenario.step, simulations);
      if (scenario.pooling.dynamic && !scenario.model) add_wait_for_groups(scenario, mean);
      evaluation.attention = std::move(mean.attention);
      evaluation.attention_range = attention_range(scenario, evaluation.attention);
      if (evaluation.step) {
        evaluation.step_range = step_range(scenario, *evaluation.step, evaluation.attention);
        if (scenario.serves) {
          evaluation.serving = predict_serving(scenario, spec, *evaluation.step);
        }
      }
      if (scenario.step.packs) evaluation.pack_attention_s = std::move(mean.pack_seconds);
      evaluation.counts = mean.counts;
    }
    evaluation.spec = schedule.spec;
  } catch (const Infeasible& refusal) {
    evaluation.reason = refusal.what();
  }
  return evaluation;
}

}  // namespace

Schedule group_schedule(const Scenario& scenario, const Spec& spec) {
  return make_schedule(spec, as_run(scenario.group(), spec, scenario.step));
}

std::optional<Schedule> feasible_schedule(const Scenario& scenario, const Spec& spec) {
  try {
    return group_schedule(scenario, spec);
  } catch (const Infeasible&) {
    return std::nullopt;
  }
}

void check_limits(const Scenario& scenario, const Spec& spec, bool timeline) {
  if (const auto schedule = feasible_schedule(scenario, spec)) {
    check_limits(*schedule, {scenario.engine, timeline, scenario.step.tensor_parallel});
  }
}

Evaluation evaluate(const Trial& trial, bool all_links) {
  SimulationCache simulations(trial.scenario->topology, trial.scenario->engine);
  return evaluate(trial, simulations, all_links);
}

Evaluation evaluate(const Trial& trial, SimulationCache& simulations, bool all_links) {
  Evaluation evaluation = evaluated(trial, simulations, true);
  std::vector<LinkUse>& links = evaluation.attention.links;
  if (!all_links && links.size() > 1) links = {links.front()};
  return evaluation;
}

Evaluation evaluate_time(const Trial& trial, SimulationCache& simulations) {
  return evaluated(trial, simulations, !trial.scenario->model);
}

std::vector<Evaluation> evaluate_all(const std::vector<Trial>& trials, const std::string& activity,
                                     bool all_links) {
  for (const Trial& trial : trials) check_limits(*trial.scenario, trial.spec);
  std::vector<Evaluation> evaluations(trials.size());
  run_jobs(trials.size(),
           [&](std::size_t index) { evaluations[index] = evaluate(trials[index], all_links); },
           {activity});
  return evaluations;
}

bool ranks_before(const Evaluation& left, const Evaluation& right) {
  const auto key = [](const Evaluation& row) {
    return std::tuple(!row.feasible(), !row.fits(), row.feasible() ? row.time_s() : 0);
  };
  return key(left) < key(right);
}

const Evaluation* find_baseline(const Scenario& scenario,
                                const std::vector<Evaluation>& evaluations) {
  const std::string spec = group_schedule(scenario, parse_spec(kBaselineAlgorithm)).spec;
  for (const Evaluation& evaluation : evaluations) {
    if (evaluation.feasible() && evaluation.spec == spec) return &evaluation;
  }
  return nullptr;
}

void require_feasible(const std::vector<Evaluation>& evaluations) {
  if (std::any_of(evaluations.begin(), evaluations.end(), std::mem_fn(&Evaluation::feasible)))
    return;
  const Evaluation& first = evaluations.front();
  throw InputError(fmt::format("{} cannot take this workload: {}{}", first.asked, first.reason,
                               evaluations.size() > 1 ? "; nor can the others" : ""));
}

}  // namespace attn2d
