#include <fmt/core.h>

#include <memory>

#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/commands/flags/scenario_flags.hpp"
#include "attn2d/sim/commands/reports/plan_report.hpp"
#include "attn2d/sim/plan/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// A plan simulates some hundred settings, so its limit is below that of one simulation.
constexpr int kMaxPlannedGpus = 16384;

struct PlanArguments {
  ScenarioFlags scenario;
  std::vector<Spec> specs;
  std::optional<int> gpus;
  GpuBudget budget;
  Format format = Format::kTable;
};

std::vector<Scenario> layouts_to_search(PlanArguments arguments) {
  GpuBudget& budget = arguments.budget;
  StepOptions& step = arguments.scenario.step;
  if (const auto& framework = arguments.scenario.framework; framework && framework->runs_attn2d()) {
    // Its trainers take neither.
    budget.tensor_parallel = budget.tensor_parallel.value_or(1);
    budget.pipeline_parallel = budget.pipeline_parallel.value_or(1);
  }
  step.tensor_parallel = budget.tensor_parallel.value_or(1);
  step.pipeline_parallel = budget.pipeline_parallel.value_or(1);
  step.data_parallel = budget.data_parallel.value_or(1);
  if (arguments.gpus && arguments.scenario.workload.model.empty()) {
    throw InputError(
        "--gpus chooses how to spread a whole model, so it needs --model; for attention alone use "
        "--ranks");
  }
  step.searches_all = !arguments.scenario.workload.model.empty();
  budget.pool = arguments.scenario.pooling.replicas.value_or(1);
  if (!arguments.gpus && !budget.data_parallel) step.data_parallel = budget.pool;
  budget.ranks = arguments.scenario.workload.ranks;
  if (arguments.gpus) arguments.scenario.workload.ranks = 1;
  arguments.scenario.pooling = {};  // it follows the choice of a layout
  Scenario scenario = make_scenario(arguments.scenario);
  budget.gpus = arguments.gpus.value_or(total_gpus(scenario.workload, step));
  if (budget.gpus > kMaxPlannedGpus) {
    throw InputError(
        fmt::format("a plan takes up to {} GPUs, not {}; compare chosen specs with "
                    "attn2dsim --algorithm instead",
                    kMaxPlannedGpus, budget.gpus));
  }
  if (!scenario.model) return {scenario};

  scenario.assumes_batch = scenario.workload.training && !arguments.scenario.workload.batch;
  if (scenario.assumes_batch) scenario.workload.batch = usual_batch(scenario, budget);
  std::vector<Scenario> layouts = layouts_within(scenario, budget);
  if (!layouts.empty()) return layouts;
  if (!arguments.gpus) return {scenario};  // whose step then names the flag at fault
  throw InputError(fmt::format(
      "no --ranks x --tp x --pp x --dp makes --gpus {} for this model and --batch {}{}; leave one "
      "of them out",
      budget.gpus, scenario.workload.batch,
      budget.pool > 1 ? fmt::format(" with --pool {}", budget.pool) : ""));
}

void run_plan(const PlanArguments& arguments, const ReportSink& deliver) {
  const Plan plan = make_plan(layouts_to_search(arguments), arguments.scenario.pooling,
                              arguments.specs.empty() ? all_specs() : arguments.specs);
  deliver(plan_report(plan), arguments.format);
}

}  // namespace

Command plan_command(const ReportSink& deliver, const GivenFiles& files) {
  auto arguments = std::make_shared<PlanArguments>();
  arguments->scenario.files = files;
  Command command{
      "plan",
      "Searches algorithms, their options and placements, and names the fastest that fits.",
      {"attn2dsim plan --topology ethernet-a100 --model 13B",
       "attn2dsim plan --topology dgx-h100 --model llama-3.1-70b --gpus 64 --batch 8",
       "attn2dsim plan --topology dgx-a100 --heads 32 --algorithm attn2d-plus:ulysses=1"}};
  Flags& flags = command.flags;
  GpuBudget& budget = arguments->budget;
  declare_scenario_flags(flags, arguments->scenario);
  flags.count("--gpus",
              "GPUs of a --model's job (default --ranks x --tp x --pp x --dp). The plan chooses "
              "those of these and of the step's settings that are left out",
              arguments->gpus, 1, kMaxPlannedGpus);
  flags.count("--tp", "Tensor-parallel degree", budget.tensor_parallel, 1, kMaxRanks);
  flags.count("--pp", "Pipeline stages", budget.pipeline_parallel, 1, kMaxRanks);
  flags.count("--dp", "Data-parallel replicas, which share --batch (by default about 4M tokens)",
              budget.data_parallel, 1, kMaxRanks);
  declare_algorithm_flag(flags, arguments->specs, "all; options that a spec sets are not searched");
  declare_format_flag(flags, arguments->format);
  command.run = [arguments, deliver] { run_plan(*arguments, deliver); };
  return command;
}

}  // namespace attn2d
