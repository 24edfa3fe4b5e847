#include "attn2d/runtime/commands/run_report.hpp"

#include <fmt/core.h>

#include "attn2d/cli/table.hpp"
#include "attn2d/runtime/commands/job.hpp"
#include "attn2d/runtime/files/record.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

Json outcome_record(const Outcome& outcome, bool checked) {
  if (!outcome.result) return infeasible_record(outcome.schedule.spec, outcome.reason);
  const RunResult& result = *outcome.result;
  Json record = {{"algorithm", outcome.schedule.spec},
                 {"feasible", true},
                 {"reason", Json()},
                 {"attention_s", result.attention_s()},
                 {"forward_s", result.forward_s},
                 {"backward_s", result.backward_s},
                 {"fastest_s", result.fastest_s},
                 {"slowest_s", result.slowest_s},
                 {"sent_bytes_per_rank", result.sent_bytes_per_rank},
                 {"kernel_calls_per_rank", result.kernel_calls_per_rank},
                 {"attention_memory_bytes", result.attention_memory_bytes}};
  if (checked) {
    record.update({{"max_error", result.worst.error},
                   {"tolerance", result.worst.tolerance},
                   {"check_passed", result.worst.passes()}});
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
      cells.push_back(fmt::format("{:.1e}", result.worst.error));
      cells.emplace_back(result.worst.passes() ? "passed" : "FAILED");
    }
    table.add_row(cells);
  }
  return table.text();
}

std::string method_note(const Workload& workload, const RunSettings& settings) {
  std::string note = fmt::format(
      "Times are of one layer, {}: the median of {} after a warm-up of {}.",
      settings.lone_rank ? fmt::format("on rank {} alone, without transfers", *settings.lone_rank)
                         : "until the last rank ends",
      settings.iterations, settings.warmup);
  if (!settings.check) return note;
  return note + fmt::format(
                    " Errors are against the fp64 reference, on {} of every head, as a share "
                    "of the largest true value; the usual tolerance is {:.1e}.",
                    check_takes_samples(workload) ? "sampled rows" : "all rows",
                    tolerance_of(workload));
}

std::string describe_row(const reference::RowAddress& row) {
  return fmt::format("batch {}, token {}, head {}", row.batch, row.token, row.head);
}

std::string describe_overflow(const std::vector<NonFiniteRow>& rows, DataType type) {
  std::vector<std::string> places;
  places.reserve(rows.size());
  for (const auto& [tensor, row] : rows) {
    places.push_back(fmt::format("{} ({})", name_of(tensor), describe_row(row)));
  }
  return fmt::format(
      "infinity or NaN in {}. {}", join(places, ", "),
      type == DataType::kFp16
          ? "fp16 overflows past 65,504: use --dtype bf16, or fp32 on the CPU"
          : "No --dtype has a wider range: if the inputs or --scale are huge, lower them");
}

/// Empty unless the check passed only by allowing for these inputs.
std::string rounding_warning(const Outcome& outcome) {
  const Workload& workload = outcome.schedule.workload;
  if (!outcome.result) return {};
  const WorstError& worst = outcome.result->worst;
  if (!worst.passes() || worst.error <= tolerance_of(workload)) return {};
  return fmt::format(
      "{}: {} is off by {:.2g} of its largest value. That passes only because these inputs magnify "
      "the rounding of {} on one rank too, which raises the tolerance from {:.2g} to {:.2g}.{}",
      outcome.schedule.spec, name_of(worst.tensor), worst.error, name_of(workload.type),
      tolerance_of(workload), worst.tolerance,
      workload.type == DataType::kFp32 ? "" : " --dtype fp32 on the CPU gives a sharper check.");
}

}  // namespace

std::string failure_of(const Outcome& outcome, const RunSettings& settings) {
  if (!outcome.result) return {};
  const RunResult& result = *outcome.result;
  const std::string& spec = outcome.schedule.spec;
  if (!result.non_finite.empty()) {
    return fmt::format("{} {}: {}", spec, settings.check ? "fails the check" : "overflows",
                       describe_overflow(result.non_finite, outcome.schedule.workload.type));
  }
  const WorstError& worst = result.worst;
  if (worst.passes()) return {};
  return fmt::format("{} fails the check: {} is off by {:.3g} at {}; the tolerance is {:.3g}", spec,
                     name_of(worst.tensor), worst.error, describe_row(worst.row), worst.tolerance);
}

Report run_report(const Worker& worker, const ChosenWorkload& chosen, const RunSettings& settings,
                  const std::vector<Outcome>& outcomes) {
  const Workload& workload = chosen.workload;
  Report report;
  report.head.update({{"workload", workload_record(chosen)},
                      {"backend", worker.kind.name},
                      {"transport", worker.world.name()},
                      {"device", worker.backend.device->name()},
                      {"kernels", worker.kernels()},
                      {"nodes", worker.layout.nodes},
                      {"iterations", settings.iterations},
                      {"scale", settings.scale_for(workload)},
                      {"versions", versions_of(worker)}});
  if (settings.lone_rank) report.head["rank"] = *settings.lone_rank;
  report.warnings = worker.backend.warnings;
  for (const Outcome& outcome : outcomes) {
    if (const std::string warning = rounding_warning(outcome); !warning.empty())
      report.warnings.push_back(warning);
    report.results.push_back(outcome_record(outcome, settings.check));
  }
  report.text = paragraph(describe_workload(workload), "Workload: ") +
                paragraph(describe_job(worker), "Machine:  ") + "\n" +
                outcome_table(outcomes, workload.training, settings.check) + "\n" +
                paragraph(method_note(workload, settings));
  return report;
}

}  // namespace attn2d
