#include "attn2d/runtime/commands/run_report.hpp"

#include <fmt/core.h>

#include "attn2d/cli/table.hpp"
#include "attn2d/runtime/commands/job.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

Record outcome_record(const Outcome& outcome, bool checked) {
  if (!outcome.result) return infeasible_record(outcome.schedule.spec, outcome.reason);
  const RunResult& result = *outcome.result;
  Record record;
  record.set("algorithm", outcome.schedule.spec)
      .set("feasible", true)
      .set("reason", Value())
      .set("attention_s", result.attention_s())
      .set("forward_s", result.forward_s)
      .set("backward_s", result.backward_s)
      .set("fastest_s", result.fastest_s)
      .set("slowest_s", result.slowest_s)
      .set("sent_bytes_per_rank", result.sent_bytes_per_rank);
  if (checked) {
    record.set("max_error", result.max_error)
        .set("tolerance", result.tolerance)
        .set("check_passed", result.max_error <= result.tolerance);
  }
  return record;
}

std::string outcome_table(const std::vector<Outcome>& outcomes, bool training, bool checked) {
  std::vector<Column> columns = {
      {"algorithm", Align::kLeft}, {"attention"}, {"forward"}, {"backward"}, {"sent per rank"}};
  if (checked) columns.insert(columns.end(), {{"max error"}, {"check", Align::kLeft}});
  Table table(columns);
  for (const Outcome& outcome : outcomes) {
    if (!outcome.result) {
      table.add_row({outcome.schedule.spec, outcome.reason});
      continue;
    }
    const RunResult& result = *outcome.result;
    std::vector<std::string> cells = {
        outcome.schedule.spec, format_seconds(result.attention_s()),
        format_seconds(result.forward_s), training ? format_seconds(result.backward_s) : "-",
        format_bytes(static_cast<double>(result.sent_bytes_per_rank))};
    if (checked) {
      cells.push_back(fmt::format("{:.1e}", result.max_error));
      cells.emplace_back(result.max_error <= result.tolerance ? "passed" : "FAILED");
    }
    table.add_row(cells);
  }
  return table.text();
}

std::string method_note(const Workload& workload, const RunSettings& settings) {
  std::string note = fmt::format(
      "Times are of one layer, until the last rank ends: the median of {} after a warm-up of {}.",
      settings.iterations, settings.warmup);
  if (!settings.check) return note;
  return note + fmt::format(
                    " Errors are against the fp64 reference, on {} of every head, as a share "
                    "of the largest true value; the tolerance is {:.1e}.",
                    check_takes_samples(workload) ? "sampled rows" : "all rows",
                    tolerance_of(workload));
}

}  // namespace

Report run_report(const Worker& worker, const ChosenWorkload& chosen, const RunSettings& settings,
                  const std::vector<Outcome>& outcomes) {
  const Workload& workload = chosen.workload;
  Report report;
  report.head.set("workload", workload_record(chosen))
      .set("backend", worker.kind.name)
      .set("transport", worker.world.name())
      .set("device", worker.backend.device->name())
      .set("nodes", worker.layout.nodes)
      .set("iterations", settings.iterations);
  for (const Outcome& outcome : outcomes) {
    report.results.push_back(outcome_record(outcome, settings.check));
  }
  report.text = paragraph(describe_workload(workload), "Workload: ") +
                paragraph(describe_job(worker), "Machine:  ") + "\n" +
                outcome_table(outcomes, workload.training, settings.check) + "\n" +
                paragraph(method_note(workload, settings));
  return report;
}

}  // namespace attn2d
