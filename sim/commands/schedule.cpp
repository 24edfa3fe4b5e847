#include <fmt/core.h>

#include <memory>

#include "attn2d/cli/console.hpp"
#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/schedule/verifier.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/commands/flags/scenario_flags.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/sim/export/export.hpp"
#include "attn2d/sim/export/listing.hpp"
#include "attn2d/sim/scenario/evaluation.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Without --topology, a schedule is small enough to read, and exports time kernels on this preset.
constexpr int kDefaultScheduleRanks = 4;
constexpr const char* kDefaultScheduleTopology = "dgx-a100";

enum class ExportFormat : std::uint8_t { kNone, kGoal, kChakra };

struct ScheduleArguments {
  ScenarioFlags scenario;
  std::vector<Spec> specs;
  std::vector<int> listed_ranks;
  bool verify = false;
  ExportFormat export_format = ExportFormat::kNone;
  std::string out;
  Format format = Format::kTable;
};

void check_schedule_arguments(const ScheduleArguments& arguments) {
  const bool exports = arguments.export_format != ExportFormat::kNone;
  if (exports == arguments.out.empty()) {
    throw InputError("--export goal|chakra and --out PATH go together; give both");
  }
  if (exports && arguments.specs.size() != 1) {
    throw InputError("--export writes one schedule; name one with --algorithm");
  }
}

Scenario schedule_scenario(ScenarioFlags flags) {
  if (flags.topology.empty()) {
    flags.topology = kDefaultScheduleTopology;
    flags.workload.ranks = flags.workload.ranks.value_or(kDefaultScheduleRanks);
  }
  flags.framework = Framework();
  return make_scenario(flags);
}

/// Rank 0 stands for all, unless the command has another job.
std::vector<int> ranks_to_list(const ScheduleArguments& arguments, int ranks) {
  for (const int rank : arguments.listed_ranks) {
    if (rank < ranks) continue;
    throw InputError(
        fmt::format("--rank {} does not exist; ranks run from 0 to {}", rank, ranks - 1));
  }
  const bool other_job = arguments.verify || !arguments.out.empty();
  return arguments.listed_ranks.empty() && !other_job ? std::vector{0} : arguments.listed_ranks;
}

void verify_by_name(const Schedule& schedule) {
  try {
    verify(schedule);
  } catch (const VerificationError& error) {
    throw RunError(fmt::format("{} is wrong: {}", schedule.spec, error.what()));
  }
}

void report_schedule(Report& report, const ScheduleArguments& arguments, const Scenario& scenario,
                     const Schedule& schedule) {
  const std::vector<int> listed = ranks_to_list(arguments, schedule.workload.ranks);
  if (arguments.verify) verify_by_name(schedule);
  std::string written;
  if (arguments.export_format != ExportFormat::kNone) {
    const auto write = arguments.export_format == ExportFormat::kGoal ? export_goal : export_chakra;
    written = write(schedule, scenario.topology, arguments.out);
  }

  const Counts counts = count_busiest(schedule, kMaxRanks, target_of(scenario.topology));
  Json& result = report.results.emplace_back();
  result.update({{"algorithm", schedule.spec},
                 {"feasible", true},
                 {"reason", ""},
                 {"verified", arguments.verify ? Json(true) : Json()},
                 {"sent_bytes_per_rank", counts.sent_bytes},
                 {"attention_flops_per_rank", counts.flops},
                 {"kernel_calls_per_rank", counts.kernel_calls},
                 {"attention_memory_bytes", counts.peak_bytes}});
  report.text +=
      fmt::format("\n{}\n  {}a rank sends at most {} and holds at most {}\n", schedule.spec,
                  arguments.verify ? "verified; " : "", format_bytes(counts.sent_bytes),
                  format_binary_bytes(counts.peak_bytes));
  if (!written.empty()) {
    report.text += fmt::format("  wrote {}, with kernel times of {}\n", printable(written),
                               printable(scenario.topology.name));
  }
  std::vector<std::string> lines;
  for (const int rank : listed) append_listing(schedule, rank, lines);
  if (lines.empty()) return;
  result["listing"] = lines;
  report.text += fmt::format("\n{}\n", join(lines, "\n"));
}

void run_schedule(const ScheduleArguments& arguments) {
  check_schedule_arguments(arguments);
  const Scenario scenario = schedule_scenario(arguments.scenario);
  const std::vector<Spec> specs = arguments.specs.empty() ? all_specs() : arguments.specs;
  Report report{Json{{"workload", workload_record({scenario.workload, scenario.model})}}};
  report.text = paragraph(fmt::format("{}, {}", counted(scenario.workload.ranks, "rank"),
                                      describe_workload(scenario.workload)));
  std::vector<Evaluation> refusals;
  {
    Progress progress("schedules", specs.size());
    for (const Spec& spec : specs) {
      try {
        report_schedule(report, arguments, scenario, group_schedule(scenario, spec));
      } catch (const Infeasible& refusal) {
        refusals.push_back({.asked = to_string(spec), .reason = refusal.what()});
        report.results.push_back(infeasible_record(to_string(spec), refusal.what()));
        report.text += fmt::format("\n{}\n  cannot run: {}\n", to_string(spec), refusal.what());
      }
      progress.update(report.results.size());
    }
  }
  const bool none_feasible = refusals.size() == specs.size();
  if (!none_feasible || arguments.format != Format::kTable) print_report(report, arguments.format);
  if (none_feasible) require_feasible(refusals);
}

}  // namespace

Command schedule_command() {
  auto arguments = std::make_shared<ScheduleArguments>();
  Command command{
      "schedule",
      "Prints what a rank does, proves a schedule right, or exports it to another simulator.",
      {fmt::format("attn2dsim schedule --algorithm {} --seq 1K --rank 0,1", kBaselineAlgorithm),
       "attn2dsim schedule --verify --ranks 12 --seq 1000 --heads 12 --window 100",
       fmt::format(
           "attn2dsim schedule --algorithm {} --model 13B --export goal --out schedule.goal",
           kBaselineAlgorithm)}};
  Flags& flags = command.flags;
  flags.section("What to do");
  flags.list(
      "--rank", "N", "Print these ranks' operations (default 0)",
      [arguments](const std::string& rank) {
        arguments->listed_ranks.push_back(static_cast<int>(parse_count_within(rank, 0, kMaxRanks)));
      });
  flags.toggle("--verify", "Prove that nothing deadlocks and that every visible pair counts once",
               arguments->verify);
  flags.choice("--export", "For LogGOPSim or for ASTRA-sim", arguments->export_format,
               {{"goal", ExportFormat::kGoal}, {"chakra", ExportFormat::kChakra}});
  flags.text("--out", "PATH", "The GOAL file, or the prefix of Chakra's PATH.RANK.et files",
             arguments->out);
  flags.text("--topology", "NAME|FILE",
             fmt::format("Gives the node size, and exported kernel times (default {})",
                         kDefaultScheduleTopology),
             arguments->scenario.topology);
  declare_workload_flags(
      flags, arguments->scenario.workload,
      {format_count(simulated_defaults().seq), name_of(simulated_defaults().type),
       fmt::format("{}, or all of --topology", kDefaultScheduleRanks)});
  declare_layer_flags(flags, arguments->scenario);
  declare_algorithm_flag(flags, arguments->specs, "all");
  declare_format_flag(flags, arguments->format);
  command.run = [arguments] { run_schedule(*arguments); };
  return command;
}

}  // namespace attn2d
