#include "attn2d/sim/commands/evaluation.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <tuple>

#include "attn2d/cli/console.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

Record folding_record(const Folding& folding) {
  return Record()
      .set("simulated_ranks", folding.simulated_ranks)
      .set("simulated_iterations", folding.simulated_iterations)
      .set("iterations", folding.iterations)
      .set("uncertainty", folding.uncertainty);
}

Record step_times_record(const StepTimes& times) {
  return Record()
      .set("attention_s", times.attention_s)
      .set("gemm_s", times.gemm_s)
      .set("elementwise_s", times.elementwise_s)
      .set("recompute_s", times.recompute_s)
      .set("tensor_comm_s", times.tensor_comm_s)
      .set("weight_comm_s", times.weight_comm_s)
      .set("pipeline_comm_s", times.pipeline_comm_s)
      .set("bubble_s", times.bubble_s)
      .set("optimizer_s", times.optimizer_s);
}

Record step_memory_record(const StepMemory& memory) {
  return Record()
      .set("weight_bytes", memory.weight_bytes)
      .set("gradient_bytes", memory.gradient_bytes)
      .set("optimizer_bytes", memory.optimizer_bytes)
      .set("activation_bytes", memory.activation_bytes)
      .set("transient_bytes", memory.transient_bytes)
      .set("reserved_bytes", memory.reserved_bytes);
}

Record step_record(const StepPrediction& step) {
  return Record()
      .set("step_s", step.step_s)
      .set("tokens_per_s", step.tokens_per_s)
      .set("mfu", step.mfu)
      .set("peak_memory_bytes", std::llround(step.peak_memory_bytes))
      .set("fits", step.fits)
      .set("zero", static_cast<int>(step.zero))
      .set("recompute", name_of(step.recompute))
      .set("micro_batches", step.micro_batches)
      .set("step", step_times_record(step.times))
      .set("memory", step_memory_record(step.memory));
}

}  // namespace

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

Evaluation evaluate(const Scenario& scenario, const Spec& spec, SimulationCache& simulations) {
  Evaluation evaluation{to_string(spec), to_string(spec)};
  try {
    const Schedule schedule = group_schedule(scenario, spec);
    if (scenario.model) {
      evaluation.step =
          predict_step(*scenario.model, spec, scenario.workload, scenario.step, simulations);
    }
    evaluation.attention = simulations.attention(schedule, scenario.step.tensor_parallel);
    evaluation.counts = count_busiest(schedule);
    evaluation.spec = schedule.spec;
  } catch (const Infeasible& refusal) {
    evaluation.reason = refusal.what();
  }
  return evaluation;
}

std::vector<Evaluation> evaluate_all(const std::vector<Trial>& trials, const std::string& activity,
                                     const TrialOptions& options) {
  for (const Trial& trial : trials) {
    if (const auto schedule = feasible_schedule(*trial.scenario, trial.spec)) {
      check_limits(*schedule,
                   {trial.scenario->engine, false, trial.scenario->step.tensor_parallel});
    }
  }
  const auto job = [&](std::size_t index) {
    const Scenario& scenario = *trials[index].scenario;
    SimulationCache simulations(scenario.topology, scenario.engine);
    Evaluation evaluation = evaluate(scenario, trials[index].spec, simulations);
    std::vector<LinkUse>& links = evaluation.attention.links;
    if (!options.all_links && links.size() > 1) links.resize(1);
    return pack(std::move(evaluation));
  };
  Progress progress(activity, trials.size());
  if (options.progress_at_once) progress.show_at_once();
  const JobOptions job_options{.on_progress = [&](std::size_t ended) { progress.update(ended); }};
  std::vector<Evaluation> evaluations;
  for (const std::string& bytes : run_jobs(trials.size(), job, job_options)) {
    evaluations.push_back(unpack<Evaluation>(bytes));
  }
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

Record result_record(const Evaluation& evaluation, const Evaluation* baseline) {
  if (!evaluation.feasible()) return infeasible_record(evaluation.spec, evaluation.reason);
  const Prediction& attention = evaluation.attention;
  Record record;
  record.set("algorithm", evaluation.spec)
      .set("feasible", true)
      .set("reason", "")
      .set("attention_s", attention.attention_s())
      .set("forward_s", attention.forward_s)
      .set("backward_s", attention.backward_s)
      .set("sent_bytes_per_rank", evaluation.counts.sent_bytes)
      .set("compute_s", attention.compute_s)
      .set("exposed_comm_s", attention.exposed_comm_s)
      .set("bottleneck", attention.bottleneck)
      .set("bottleneck_utilisation", attention.links.empty() ? 0 : attention.links[0].utilisation)
      .set("attention_flops_per_rank", evaluation.counts.flops)
      .set("attention_memory_bytes", evaluation.counts.peak_bytes)
      .set("folding", folding_record(attention.folding))
      .set("speedup",
           baseline != nullptr ? Value(baseline->time_s() / evaluation.time_s()) : Value());
  if (evaluation.step) record.set_all(step_record(*evaluation.step));
  return record;
}

}  // namespace attn2d
