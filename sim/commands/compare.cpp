#include <fmt/core.h>

#include <algorithm>
#include <memory>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/trace.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/commands/flags/scenario_flags.hpp"
#include "attn2d/sim/commands/reports/comparison_text.hpp"
#include "attn2d/sim/commands/reports/scenario_report.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/sim/plan/defaults.hpp"

namespace attn2d {
namespace {

struct CompareArguments {
  ScenarioFlags scenario;
  std::vector<Spec> specs;
  Format format = Format::kTable;
  std::string trace;
  bool links = false;
};

void write_simulated_trace(const std::string& path, const Scenario& scenario,
                           const std::vector<Trial>& trials) {
  const SimulationOptions options{scenario.engine, true, scenario.step.tensor_parallel};
  std::vector<Schedule> schedules;
  for (const Trial& trial : trials) {
    if (auto schedule = feasible_schedule(scenario, trial.spec)) {
      check_limits(schedules.emplace_back(std::move(*schedule)), options);
    }
  }
  if (schedules.empty()) return;
  TraceFile trace(path, TraceOrigin::kSimulated);
  for (const Schedule& schedule : schedules) {
    trace.add(schedule, simulate(schedule, scenario.topology, options).timeline);
  }
  trace.commit();
}

/// A table always compares with Ring, unless that would mean simulating its every message.
bool needs_extra_baseline(const CompareArguments& arguments, const std::vector<Spec>& specs) {
  return arguments.format == Format::kTable && arguments.scenario.engine != Engine::kExact &&
         std::none_of(specs.begin(), specs.end(),
                      [](const Spec& spec) { return to_string(spec) == kBaselineAlgorithm; });
}

std::string chosen_options_text(const std::vector<Evaluation>& ranked) {
  std::string text;
  for (const Evaluation& row : ranked) {
    if (row.spec != row.asked) text += fmt::format("  {}\n", row.spec);
  }
  return text.empty() ? text : "\nWith their options filled in, as --algorithm takes them\n" + text;
}

std::string comparison_report_text(const Scenario& scenario, std::vector<Evaluation> rows,
                                   const Evaluation* baseline, const CompareArguments& arguments) {
  require_feasible(rows);
  const std::string table = comparison_table(scenario, rows, baseline, arguments.specs.empty());
  const bool links = arguments.links;
  return fmt::format("{}\n{}\n{}\n{}{}{}", scenario_text(scenario), table,
                     verdict_text(scenario, rows, baseline), links ? links_text(rows) + '\n' : "",
                     notes_text(scenario, assumptions_of(scenario)), chosen_options_text(rows));
}

std::vector<Json> link_records(const Prediction& prediction) {
  std::vector<Json> records;
  records.reserve(prediction.links.size());
  for (const LinkUse& link : prediction.links) {
    records.push_back(
        {{"name", link.name}, {"bytes", link.bytes}, {"utilisation", link.utilisation}});
  }
  return records;
}

void run_comparison(const CompareArguments& arguments, const ReportSink& deliver) {
  if (!arguments.trace.empty()) check_trace_path(arguments.trace);
  const Scenario scenario = make_scenario(arguments.scenario);
  const std::vector<Spec> specs = arguments.specs.empty() ? all_specs() : arguments.specs;
  std::vector<Trial> trials = with_chosen_options(scenario, specs, !arguments.trace.empty());
  if (!arguments.trace.empty()) write_simulated_trace(arguments.trace, scenario, trials);

  if (needs_extra_baseline(arguments, specs))
    trials.push_back({&scenario, parse_spec(kBaselineAlgorithm)});
  const std::vector<Evaluation> evaluations = evaluate_all(trials, "simulating", arguments.links);
  const Evaluation* baseline = find_baseline(scenario, evaluations);
  const std::vector<Evaluation> rows(evaluations.begin(), evaluations.begin() + std::ssize(specs));

  Report report{scenario_record(scenario)};
  for (const Evaluation& row : rows) {
    Json& result = report.results.emplace_back(result_record(row, baseline));
    if (arguments.links && row.feasible()) result["links"] = link_records(row.attention);
  }
  if (arguments.format == Format::kTable) {
    report.text = comparison_report_text(scenario, rows, baseline, arguments);
  }
  deliver(std::move(report), arguments.format);
  require_feasible(rows);
}

}  // namespace

Command compare_command(const ReportSink& deliver, const GivenFiles& files) {
  auto arguments = std::make_shared<CompareArguments>();
  arguments->scenario.files = files;
  Command command{
      "attn2dsim",
      "Predicts how fast each way of splitting long-context attention across GPUs runs on a "
      "cluster.",
      {"attn2dsim --topology ethernet64 --model 175B",
       "attn2dsim --topology ethernet64 --model 175B --ranks 64 --pp 16 --batch 64",
       "attn2dsim --topology dgx-h100 --heads 64 --kv-heads 8 --seq 1M --links",
       "attn2dsim --topology dgx-a100 --model 13B --ranks 8 --trace trace.json --format json"}};
  declare_scenario_flags(command.flags, arguments->scenario);
  declare_algorithm_flag(command.flags, arguments->specs,
                         "all, of which a table shows the fastest");
  declare_format_flag(command.flags, arguments->format);
  declare_trace_flag(command.flags, arguments->trace);
  command.flags.toggle("--links", "Add each link's bytes and utilisation", arguments->links);
  command.run = [arguments, deliver] { run_comparison(*arguments, deliver); };
  return command;
}

}  // namespace attn2d
