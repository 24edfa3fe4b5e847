#include "attn2d/sim/commands/reports/plan_report.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/sim/commands/reports/comparison_text.hpp"
#include "attn2d/sim/commands/reports/pytorch_report.hpp"
#include "attn2d/sim/commands/reports/scenario_report.hpp"
#include "attn2d/sim/launch/megatron.hpp"
#include "attn2d/sim/plan/layouts.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

const std::string& algorithm_name(const Choice& choice) {
  return choice.trial.spec.algorithm->name;
}

/// The attention of one context-parallel group, as attn2drun executes it.
std::string run_line(const Choice& choice) {
  const Scenario& scenario = *choice.trial.scenario;
  return fmt::format(
      "attn2drun --algorithm {} {}", choice.evaluation.spec,
      workload_arguments((scenario.pooling.dynamic ? scenario.as_loaded() : scenario).group()));
}

std::string degrees_text(const Scenario& scenario) {
  const StepOptions& step = scenario.as_loaded().step;
  const Pooling& pooling = scenario.pooling;
  return fmt::format(
      "--ranks {} --tp {} --pp {} --dp {}{}{}{}", scenario.as_loaded().workload.ranks,
      step.tensor_parallel, step.pipeline_parallel, step.data_parallel,
      pooling.replicas > 1 ? fmt::format(" --pool {}", pooling.replicas) : "",
      pooling.deals ? " --deal yes" : "", pooling.dynamic ? " --dynamic-cp yes" : "");
}

/// The flags that make a comparison give this row.
std::string choice_flags(const Choice& choice) {
  const Scenario& scenario = *choice.trial.scenario;
  std::string flags = "--algorithm " + choice.evaluation.spec;
  if (!scenario.step.searches_all || !choice.evaluation.step) return flags;
  if (scenario.assumes_batch)
    flags += fmt::format(" --batch {}", scenario.as_loaded().workload.batch);
  return fmt::format(
      "{} {} {}", flags, degrees_text(scenario),
      setting_flags(choice.evaluation.step->setting, scenario.step, scenario.workload.training));
}

/// The parts of the ranked span, which add up to it.
std::vector<std::pair<const char*, double>> span_parts(const Evaluation& evaluation) {
  const Prediction& attention = evaluation.attention;
  const double attention_s =
      evaluation.step ? evaluation.step->times.attention_s : attention.attention_s();
  const double waiting = attention.exposed_comm_s / attention.attention_s();
  std::vector<std::pair<const char*, double>> parts = {
      {"waiting for attention's transfers", attention_s * waiting},
      {"attention's kernels", attention_s * (1 - waiting)}};
  if (!evaluation.step) return parts;
  for (const StepPart& part : kStepParts) {
    if (part.seconds == &StepTimes::attention_s) continue;
    parts.emplace_back(part.words, evaluation.step->times.*part.seconds);
  }
  return parts;
}

/// Against the best other algorithm, or else the runner-up.
std::string why_it_wins(const Plan& plan) {
  const Choice& winner = plan.ranking.front();
  if (!winner.evaluation.fits()) return "No setting fits in memory; this one comes nearest.";
  if (plan.ranking.size() == 1) return "No other setting is feasible and fits in memory.";
  auto rival = std::find_if(plan.ranking.begin(), plan.ranking.end(), [&](const Choice& choice) {
    return algorithm_name(choice) != algorithm_name(winner);
  });
  if (rival == plan.ranking.end()) rival = plan.ranking.begin() + 1;
  const std::string rival_name =
      fmt::format("{} (row {})", algorithm_name(*rival), rival - plan.ranking.begin() + 1);

  constexpr double kTie = 1.001;
  const double lead = rival->evaluation.time_s() / winner.evaluation.time_s();
  if (lead < 1 / kTie) {
    return fmt::format(
        "{} is {:.1f}% faster, but its memory is tight, or it deals, tiles or offloads more.",
        rival_name, 100 * (1 / lead - 1));
  }
  if (lead < kTie) return fmt::format("It ties with {}; either will do.", rival_name);
  const auto ours = span_parts(winner.evaluation);
  const auto theirs = span_parts(rival->evaluation);
  std::size_t most = 0;
  for (std::size_t i = 1; i < ours.size(); ++i) {
    if (theirs[i].second - ours[i].second > theirs[most].second - ours[most].second) most = i;
  }
  return fmt::format(
      "It is {:.3f} times as fast as {}, mostly by spending {} in place of {} on {}. It sends {} "
      "per GPU and layer, against {}.",
      lead, rival_name, format_seconds(ours[most].second), format_seconds(theirs[most].second),
      ours[most].first, format_bytes(winner.evaluation.counts.sent_bytes),
      format_bytes(rival->evaluation.counts.sent_bytes));
}

Json choice_record(const Choice& choice, const Plan& plan) {
  const Scenario& scenario = *choice.trial.scenario;
  Json record = result_record(choice.evaluation, &plan.baseline.evaluation);
  record.update(pooling_record(scenario.pooling));
  record.update({{"ranks", scenario.as_loaded().workload.ranks},
                 {"tp", scenario.step.tensor_parallel},
                 {"pp", scenario.step.pipeline_parallel},
                 {"dp", scenario.as_loaded().step.data_parallel},
                 {"settings", choice_flags(choice)},
                 {"compute_only_s", compute_only_s(scenario)},
                 {"command", run_line(choice)}});
  if (choice.evaluation.fits()) return record;
  // What cannot run takes no time that we could predict.
  for (const char* name : {"step_s", "step_range_s", "step", "tokens_per_s", "mfu", "speedup",
                           "compute_only_s", "first_token_s", "next_token_s"}) {
    if (record.contains(name)) record[name] = Json();
  }
  return record;
}

std::string ranking_text(const Plan& plan) {
  std::vector<Column> columns = comparison_columns(*plan.ranking.front().trial.scenario, true);
  columns.insert(columns.begin(), Column{""});
  Table table(columns);
  std::string settings;
  int row = 0;
  for (const Choice& choice : plan.ranking) {
    const Scenario& scenario = *choice.trial.scenario;
    std::vector<std::string> cells =
        comparison_cells(scenario, choice.evaluation, &plan.baseline.evaluation);
    cells.front() = algorithm_name(choice);
    cells.insert(cells.begin(), std::to_string(++row));
    table.add_row(cells);
    settings += fmt::format("{}  {}\n", row, choice_flags(choice));
  }
  return table.text() + '\n' + settings;
}

std::string beyond_framework_text(const Choice& winner) {
  const StepOptions& step = winner.trial.scenario->step;
  if (!step.exceeds_framework || step.framework.is_ideal()) return "";
  const char* objection = winner.evaluation.step.value().objection;
  return paragraph(fmt::format(
      "Nothing fits with what {} has alone, so there is no launch line: {}these settings need "
      "your own code, or another --framework.",
      step.framework.name, objection == nullptr ? "" : fmt::format("it {}, so ", objection)));
}

std::string leanest_text(const Plan& plan) {
  const Choice& leanest = plan.ranking.front();
  return fmt::format("{}  {}\n{}\n{}", paragraph(why_it_wins(plan)), choice_flags(leanest),
                     memory_text(*leanest.trial.scenario, leanest.evaluation.step.value()),
                     paragraph("Try more --gpus or a shorter --seq, or let the plan choose more."));
}

std::string winner_text(const Plan& plan) {
  const Choice& winner = plan.ranking.front();
  const Scenario& scenario = *winner.trial.scenario;
  std::vector<Evaluation> rows;
  rows.reserve(plan.ranking.size());
  for (const Choice& choice : plan.ranking) {
    if (std::ranges::count(rows, algorithm_name(choice), &Evaluation::asked) > 0) continue;
    rows.push_back(choice.evaluation);
    rows.back().asked = algorithm_name(choice);
  }
  const double bound_s = compute_only_s(scenario);
  return verdict_text(scenario, rows, &plan.baseline.evaluation) + paragraph(why_it_wins(plan)) +
         beyond_framework_text(winner) +
         paragraph(fmt::format(
             "With free links and even kernels it would take {}, so it is {:.1f}% "
             "above that compute-only bound.",
             format_seconds(bound_s), 100 * (winner.evaluation.time_s() / bound_s - 1))) +
         // attn2drun would run sparse attention as dense.
         (scenario.workload.sparsity
              ? ""
              : fmt::format("\nTo run its attention, here or under mpirun or srun:\n  {}\n",
                            run_line(winner))) +
         (plan.launch && scenario.step.framework.runs_attn2d() ? "" : pytorch_text(plan));
}

Json launch_value(const Plan& plan) {
  if (!plan.launch) return {};
  const LaunchLine line = launch_line(plan.launch->trial, plan.launch->evaluation);
  Json environment = Json::object();
  for (const auto& [name, value] : line.environment) environment[name] = value;
  return with_fields(choice_record(*plan.launch, plan),
                     {{"flags", line.flags},
                      {"config", line.config.empty() ? Json() : Json(line.config)},
                      {"config_file", line.config.empty() ? Json() : Json(line.config_file)},
                      {"code", line.code.empty() ? Json() : Json(line.code)},
                      {"environment", environment},
                      {"notes", line.notes}});
}

bool launches_megatron(const Scenario& scenario) {
  return scenario.step.framework.launcher == Launcher::kMegatron;
}

std::string launch_text(const Plan& plan) {
  const Choice& winner = plan.ranking.front();
  if (!has_launcher(*winner.trial.scenario)) return "";
  const Scenario& loaded = winner.trial.scenario->as_loaded();
  std::string padding;
  if (const std::int64_t seq = megatron_padded_seq(loaded);
      seq != loaded.workload.seq && launches_megatron(*winner.trial.scenario)) {
    padding = fmt::format(
        " It cannot split this length in the winner's layout; plan again with --seq {}.", seq);
  }
  const char* title = launcher_title(*winner.trial.scenario);
  if (!plan.launch && winner.evaluation.step && winner.evaluation.step->objection != nullptr) {
    return paragraph(
        fmt::format("There is no launch line: {} {}.", title, winner.evaluation.step->objection));
  }
  if (!plan.launch) {
    return paragraph(fmt::format("Of these settings, {} offers none that fits.{}", title, padding));
  }
  const Choice& best = *plan.launch;
  const LaunchLine line = launch_line(best.trial, best.evaluation);
  const bool shares_sequence =
      best.trial.scenario->workload.ranks > 1 || best.trial.scenario->pooling.dynamic;
  std::string text = paragraph(fmt::format(
      "The best that {} offers is {}, at {}: {:.2f} times the winner's time.{} Add to your model's "
      "own flags:",
      title, shares_sequence ? algorithm_name(best) : "plain attention with no context parallelism",
      format_seconds(best.evaluation.time_s()),
      best.evaluation.time_s() / winner.evaluation.time_s(), padding));
  text += fmt::format("  {}\n", line.flags);
  if (!line.config.empty())
    text += fmt::format("with this in {}:\n{}\n\n", line.config_file, line.config);
  if (!line.code.empty())
    text += fmt::format("and this before trainer.train():\n  {}\n", line.code);
  if (!line.environment.empty()) text += "and run it after:\n";
  for (const auto& [name, value] : line.environment) {
    text += fmt::format("  export {}={}\n", name, value);
  }
  for (const std::string& note : line.notes) text += paragraph(note);
  return text;
}

}  // namespace

Report plan_report(const Plan& plan) {
  const Scenario& scenario = *plan.ranking.front().trial.scenario;
  const Json launch = launch_value(plan);
  Report report{scenario_record(scenario)};
  report.head.update({{"why", why_it_wins(plan)},
                      {"searched", Json{{"estimated", plan.estimated},
                                        {"confirmed", plan.confirmed},
                                        {"dropped", plan.dropped}}},
                      {"launch", launch},
                      {"megatron", launches_megatron(scenario) ? launch : Json()},
                      {"pytorch", pytorch_record(plan)},
                      {"megatron_seq", megatron_padded_seq(scenario.as_loaded())}});
  for (const Choice& choice : plan.ranking) report.results.push_back(choice_record(choice, plan));

  if (!plan.ranking.front().evaluation.fits()) {
    report.text = fmt::format("{}\n{}", scenario_text(scenario), leanest_text(plan));
    return report;
  }
  std::vector<std::string> assumptions = assumptions_of(scenario);
  assumptions.push_back(fmt::format(
      "The analytic engine estimated {} settings, of which {} do not fit; {} were then confirmed.",
      plan.estimated, plan.dropped, plan.confirmed));
  if (scenario.step.searches_all) {
    assumptions.push_back(fmt::format(
        "Ring is timed at {}. --batch {} bounds --dp and fills the pipeline.",
        degrees_text(*plan.baseline.trial.scenario), scenario.as_loaded().workload.batch));
  }
  report.text =
      fmt::format("{}\n{}\n{}\n{}\n{}", scenario_text(scenario), ranking_text(plan),
                  winner_text(plan), launch_text(plan), notes_text(scenario, assumptions));
  return report;
}

}  // namespace attn2d
