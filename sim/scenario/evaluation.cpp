#include "attn2d/sim/scenario/evaluation.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <tuple>

#include "attn2d/cli/console.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {

Schedule group_schedule(const Scenario& scenario, const Spec& spec) {
  return make_schedule(spec, group_workload(scenario.workload, scenario.step));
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

Evaluation evaluate(const Scenario& scenario, const Spec& spec, SimulationCache& simulations) {
  Evaluation evaluation{to_string(spec), to_string(spec)};
  try {
    const Schedule schedule = group_schedule(scenario, spec);
    if (scenario.model) {
      evaluation.step =
          predict_step(*scenario.model, spec, scenario.workload, scenario.step, simulations);
    }
    PackedPrediction mean = predict_on_packs(spec, schedule.workload, scenario.step, simulations);
    evaluation.attention = std::move(mean.attention);
    evaluation.attention_range = attention_range(scenario, evaluation.attention);
    if (evaluation.step) {
      evaluation.step_range = step_range(scenario, *evaluation.step, evaluation.attention);
      if (scenario.serves) {
        evaluation.serving = predict_serving(scenario, spec, *evaluation.step);
      }
    }
    if (scenario.step.packs) evaluation.pack_attention_s = std::move(mean.pack_seconds);
    evaluation.counts = count_on_packs(spec, schedule.workload, scenario.step.packs);
    evaluation.spec = schedule.spec;
  } catch (const Infeasible& refusal) {
    evaluation.reason = refusal.what();
  }
  return evaluation;
}

std::vector<Evaluation> evaluate_all(const std::vector<Trial>& trials, const std::string& activity,
                                     const TrialOptions& options) {
  for (const Trial& trial : trials) check_limits(*trial.scenario, trial.spec);
  std::vector<Evaluation> evaluations(trials.size());
  evaluate_each(
      trials.size(), [&](std::size_t index) { return trials[index]; },
      [&](std::size_t index, Evaluation row) { evaluations[index] = std::move(row); }, activity,
      options);
  return evaluations;
}

void evaluate_each(std::size_t count, const std::function<Trial(std::size_t index)>& make_trial,
                   const std::function<void(std::size_t index, Evaluation evaluation)>& take,
                   const std::string& activity, const TrialOptions& options) {
  Trial trial;  // the latest, of which a job's process has a copy
  const auto job = [&](std::size_t) {
    const Scenario& scenario = *trial.scenario;
    SimulationCache simulations(scenario.topology, scenario.engine);
    Evaluation evaluation = evaluate(scenario, trial.spec, simulations);
    if (!trial.asked.empty()) evaluation.asked = trial.asked;
    std::vector<LinkUse>& links = evaluation.attention.links;
    if (!options.all_links && links.size() > 1) links.resize(1);
    return pack(std::move(evaluation));
  };
  Progress progress(activity, count);
  if (options.progress_at_once) progress.show_at_once();
  run_jobs(
      count, job,
      {.on_progress = [&](std::size_t ended) { progress.update(ended); },
       .on_start = [&](std::size_t index) { trial = make_trial(index); },
       .on_result = [&](std::size_t index,
                        const std::string& bytes) { take(index, unpack<Evaluation>(bytes)); }});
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
