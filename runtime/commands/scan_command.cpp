#include <fmt/core.h>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/check/scan.hpp"
#include "attn2d/runtime/commands/commands.hpp"
#include "attn2d/schedule/recurrent/verifier.hpp"

namespace attn2d {
namespace {

struct ScanArguments {
  WorkloadFlags workload;
  std::vector<Spec> specs;
  recurrent::Rule rule = recurrent::Rule::kDelta;
  int conv_width = 4;
  Format format = Format::kTable;
};

void check_scans(const ScanArguments& arguments) {
  const ChosenWorkload chosen =
      choose_workload(arguments.workload, {.seq = 256, .heads = 4, .head_dim = 8, .ranks = 4});
  const Workload& workload = chosen.workload;
  const int values = workload.heads * workload.v_head_dim;
  const recurrent::Shape shape{.rule = arguments.rule,
                               .heads = workload.heads,
                               .key_heads = workload.kv_heads,
                               .key_dim = workload.head_dim,
                               .value_dim = workload.v_head_dim,
                               .conv_width = arguments.conv_width,
                               .conv_channels = 2 * workload.kv_heads * workload.head_dim + values,
                               .hidden = values};
  Report report;
  report.head["workload"] = workload_record(chosen);
  Table table({{"Tokens as in", Align::kLeft}, {"Way", Align::kLeft}, {"Error"}});
  bool passed = true;
  for (const Spec& spec : arguments.specs) {
    try {
      const Schedule attention = make_schedule(spec, workload);
      for (const auto way : {recurrent::Way::kSummaries, recurrent::Way::kHeads}) {
        const recurrent::Layer layer(shape, recurrent::layout_of(attention), way);
        const double error = scan_error(layer);
        verify(layer);
        passed = passed && error <= kScanTolerance;
        table.add_row({attention.spec, name_of(way), fmt::format("{:.1e}", error)});
        report.results.push_back(
            {{"algorithm", attention.spec}, {"way", name_of(way)}, {"error", error}});
      }
    } catch (const Infeasible& reason) {
      if (arguments.specs.size() == 1) throw;
      table.add_row({to_string(spec), reason.what()});
      report.results.push_back(infeasible_record(to_string(spec), reason.what()));
    }
  }
  report.text = table.text();
  print_report(report, arguments.format);
  if (!passed) throw RunError(fmt::format("an error is above {:g}", kScanTolerance));
}

}  // namespace

Command scan_command() {
  auto arguments = std::make_shared<ScanArguments>();
  Command command{"scan",
                  "Checks a recurrent layer's schedule against one process, with a plain CPU scan",
                  {"attn2drun scan --algorithm all --rule kda --documents 200,3,53"}};
  Flags& flags = command.flags;
  flags.value(
      "--rule", "NAME", "mamba2, delta (the default) or kda",
      [&rule = arguments->rule](const std::string& name) { rule = recurrent::parse_rule(name); });
  flags.count("--conv-width", "Of the causal convolution before the scan (default 4)",
              arguments->conv_width, 1, 64);
  declare_workload_flags(flags, arguments->workload, {"256", "", "4"});
  for (const char* name : {"--model", "--batch", "--dtype", "--mask", "--window", "--pass"}) {
    flags.remove(name);
  }
  declare_algorithm_flag(flags, arguments->specs, kBaselineAlgorithm);
  declare_format_flag(flags, arguments->format);
  command.run = [arguments] {
    if (arguments->specs.empty()) arguments->specs = {parse_spec(kBaselineAlgorithm)};
    check_scans(*arguments);
  };
  return command;
}

}  // namespace attn2d
