#include <fmt/core.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <span>

#include "attn2d/cli/report.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/commands/flags/scenario_flags.hpp"
#include "attn2d/sim/commands/reports/comparison_text.hpp"
#include "attn2d/sim/commands/reports/scenario_report.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/plan/defaults.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/interrupts.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

constexpr int kMaxSweepResults = 10'000;

struct SweepArguments {
  ScenarioFlags scenario;
  std::vector<std::string> topologies, models;
  std::vector<std::optional<std::int64_t>> seqs, cached;
  std::vector<std::optional<int>> ranks;
  std::vector<Spec> specs;
  bool names_specs = true;
  Format format = Format::kTable;
};

/// Gives each list that was left out the one value that asks for the default.
SweepArguments with_default_lists(SweepArguments arguments) {
  if (arguments.models.empty()) arguments.models.emplace_back();
  if (arguments.seqs.empty()) arguments.seqs.emplace_back();
  if (arguments.cached.empty()) arguments.cached.emplace_back();
  if (arguments.ranks.empty()) arguments.ranks.emplace_back();
  arguments.names_specs = !arguments.specs.empty();
  if (arguments.specs.empty()) arguments.specs = all_specs();
  return arguments;
}

void check_sweep_size(const SweepArguments& arguments) {
  const std::size_t lengths = arguments.seqs.size() * arguments.cached.size();
  const double results = 1.0 * arguments.topologies.size() * arguments.models.size() * lengths *
                         arguments.ranks.size() * arguments.specs.size();
  if (results <= kMaxSweepResults) return;
  throw InputError(fmt::format(
      "this sweep has {:.0f} results (topologies x models x lengths x ranks x algorithms = {} x {} "
      "x {} x {} x {}), past the limit of {}; shorten a list or split the sweep",
      results, arguments.topologies.size(), arguments.models.size(), lengths,
      arguments.ranks.size(), arguments.specs.size(), format_grouped(kMaxSweepResults)));
}

std::vector<Scenario> sweep_scenarios(const SweepArguments& arguments) {
  std::vector<Scenario> scenarios;
  ScenarioFlags flags = arguments.scenario;
  for (const std::string& topology : arguments.topologies) {
    flags.topology = topology;
    for (const std::string& model : arguments.models) {
      flags.workload.model = model;
      for (const auto& seq : arguments.seqs) {
        flags.workload.seq = seq;
        for (const auto& cached : arguments.cached) {
          flags.workload.cached = cached;
          for (const auto& ranks : arguments.ranks) {
            flags.workload.ranks = ranks;
            scenarios.push_back(make_scenario(flags));
          }
        }
      }
    }
  }
  return scenarios;
}

void append_new(std::vector<std::string>& known, const std::string& text) {
  if (std::find(known.begin(), known.end(), text) == known.end()) known.push_back(text);
}

/// The fields of these records, with null for each that differs between them.
Json common_fields(const std::vector<Json>& records) {
  Json common = records.front();
  for (const Json& record : records) {
    for (const auto& [name, value] : record.items()) {
      if (common[name] != value) common[name] = nullptr;
    }
  }
  return common;
}

Json sweep_head(const std::vector<Scenario>& scenarios,
                const std::vector<std::string>& assumptions) {
  std::vector<Json> heads, workloads;
  for (const Scenario& scenario : scenarios) {
    heads.push_back(scenario_record(scenario));
    workloads.push_back(heads.back().at("workload"));
  }
  return with_fields(common_fields(heads),
                     {{"workload", common_fields(workloads)}, {"assumptions", assumptions}});
}

/// What tells one point of a sweep from the others.
Json point_record(const Scenario& scenario) {
  const Json head = scenario_record(scenario);
  const Json& workload = head.at("workload");
  Json point;
  for (const char* name : {"topology", "provenance", "gpus", "nodes"}) point[name] = head.at(name);
  for (const char* name : {"model", "seq", "cached", "ranks"}) point[name] = workload.at(name);
  return with_fields(point, {{"workload", workload}});
}

/// For each scenario and spec in turn. A sweep that was cut short has gaps.
using SweepRows = std::vector<std::optional<Evaluation>>;

/// A scenario's options are chosen only at its turn, so that rows end from the start.
void evaluate_sweep(const std::vector<Scenario>& scenarios, const std::vector<Spec>& specs,
                    SweepRows& rows) {
  struct Point {
    std::mutex choosing;
    std::vector<Trial> trials;
  };
  std::vector<Point> points(scenarios.size());
  const auto trial_at = [&](std::size_t index) {
    Point& point = points[index / specs.size()];
    const std::lock_guard lock(point.choosing);
    if (point.trials.empty()) {
      point.trials = with_chosen_options(scenarios[index / specs.size()], specs);
    }
    return point.trials[index % specs.size()];
  };
  run_jobs(rows.size(), [&](std::size_t index) { rows[index] = evaluate(trial_at(index)); },
           {.activity = "sweep", .progress_at_once = true});
}

std::vector<Evaluation> finished_rows(std::span<const std::optional<Evaluation>> rows) {
  std::vector<Evaluation> finished;
  for (const std::optional<Evaluation>& row : rows) {
    if (row) finished.push_back(*row);
  }
  return finished;
}

Report sweep_report(const SweepArguments& arguments, const std::vector<Scenario>& scenarios,
                    const SweepRows& all_rows) {
  std::vector<std::string> assumptions;
  for (const Scenario& scenario : scenarios) {
    for (const std::string& sentence : assumptions_of(scenario)) append_new(assumptions, sentence);
  }
  Report report{sweep_head(scenarios, assumptions)};
  std::span rest(all_rows);
  for (const Scenario& scenario : scenarios) {
    const std::vector<Evaluation> rows = finished_rows(rest.first(arguments.specs.size()));
    rest = rest.subspan(arguments.specs.size());
    if (rows.empty()) continue;
    const Evaluation* baseline = find_baseline(scenario, rows);
    const Json point = point_record(scenario);
    for (const Evaluation& row : rows)
      report.results.push_back(with_fields(result_record(row, baseline), point));
    std::vector<Evaluation> shown = rows;
    report.text += fmt::format("{}\n{}\n", scenario_text(scenario),
                               comparison_table(scenario, shown, baseline, !arguments.names_specs));
  }
  report.text += notes_text(scenarios.front(), assumptions);
  if (report.results.size() < all_rows.size()) {
    report.warnings.push_back(fmt::format("The sweep was cut short, with {} of its {} results.",
                                          report.results.size(), all_rows.size()));
  }
  return report;
}

void run_sweep(const SweepArguments& arguments, const ReportSink& deliver) {
  check_sweep_size(arguments);
  const std::vector<Scenario> scenarios = sweep_scenarios(arguments);
  for (const Scenario& scenario : scenarios) {
    for (const Spec& spec : arguments.specs) check_limits(scenario, spec);
  }
  SweepRows rows(scenarios.size() * arguments.specs.size());
  const DeferredInterrupt until_rows_are_printed;
  try {
    evaluate_sweep(scenarios, arguments.specs, rows);
  } catch (const RunError&) {
    if (!finished_rows(rows).empty())
      deliver(sweep_report(arguments, scenarios, rows), arguments.format);
    throw;
  }
  deliver(sweep_report(arguments, scenarios, rows), arguments.format);
  require_feasible(finished_rows(rows));
}

void declare_sweep_lists(Flags& flags, SweepArguments& target) {
  flags
      .list("--topology", "NAME|FILE", "Presets that `attn2dsim list` names, or files",
            [&target](const std::string& name) { target.topologies.push_back(name); })
      .required = true;
  flags.list("--model", "NAME|FILE", "Presets, or Hugging Face config.json files",
             [&target](const std::string& name) { target.models.push_back(name); });
  flags.list("--seq", "N", "Lengths of a sequence in tokens", [&target](const std::string& count) {
    target.seqs.emplace_back(parse_count_within(count, 1, kMaxTokens));
  });
  flags.list("--cached", "N", "Lengths of the KV cache", [&target](const std::string& count) {
    target.cached.emplace_back(parse_count_within(count, 0, kMaxTokens));
  });
  flags.list("--ranks", "N", "Numbers of GPUs that share one sequence",
             [&target](const std::string& count) {
               target.ranks.emplace_back(parse_count_within(count, 1, kMaxRanks));
             });
}

}  // namespace

Command sweep_command(const ReportSink& deliver, const GivenFiles& files) {
  auto arguments = std::make_shared<SweepArguments>();
  arguments->scenario.files = files;
  Command command{
      "sweep",
      fmt::format("Compares algorithms for every mix of several topologies, models, lengths and "
                  "ranks, on all cores; at most {} results.",
                  format_grouped(kMaxSweepResults)),
      {"attn2dsim sweep --topology ethernet64 --model 2.7B --ranks 16,64,256",
       "attn2dsim sweep --topology ethernet-a100,dgx-h100 --model 13B --seq 128K,1M --format csv"}};
  declare_scenario_flags(command.flags, arguments->scenario);
  declare_sweep_lists(command.flags, *arguments);
  declare_algorithm_flag(command.flags, arguments->specs, "all");
  declare_format_flag(command.flags, arguments->format);
  command.run = [arguments, deliver] { run_sweep(with_default_lists(*arguments), deliver); };
  return command;
}

}  // namespace attn2d
