#include "attn2d/cli/report.hpp"

#include <algorithm>

#include "attn2d/cli/console.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

constexpr int kReportFormat = 1;

/// Adds the fields that `row` does not have yet.
void flatten_into(Json& row, const Json& record, const std::string& prefix) {
  for (const auto& [key, value] : record.items()) {
    if (value.is_object()) {
      flatten_into(row, value, prefix + key == "workload" ? "" : prefix + key + '.');
    } else {
      row.emplace(prefix + key, Json(value));
    }
  }
}

std::string csv_cell(const Json& value) {
  std::string cell = value.is_string() ? to_valid_utf8(value.get<std::string>()) : dump_json(value);
  if (!value.is_string() && cell == "null") return "";
  // A spreadsheet would run such text as a formula.
  if (value.is_string() && cell.find_first_of("=+-@\t\r") == 0) cell.insert(0, 1, '\'');
  if (cell.find_first_of(",\"\n\r") == std::string::npos) return cell;
  return '"' + join(split(cell, '"'), "\"\"") + '"';
}

/// Rows may differ in their fields. A new one goes after its left neighbour.
std::vector<std::string> csv_columns(const std::vector<Json>& rows) {
  std::vector<std::string> columns;
  for (const Json& row : rows) {
    auto next = columns.begin();
    for (const auto& field : row.items()) {
      const auto known = std::find(columns.begin(), columns.end(), field.key());
      next = 1 + (known != columns.end() ? known : columns.insert(next, field.key()));
    }
  }
  return columns;
}

std::string csv_of(const Report& report) {
  Json head;
  for (const auto& [key, value] : report.head.items()) {
    if (!value.is_array()) head[key] = value;
  }
  head["format"] = kReportFormat;
  std::vector<Json> rows(std::max<std::size_t>(report.results.size(), 1));
  for (std::size_t i = 0; i < rows.size(); ++i) {
    if (i < report.results.size()) flatten_into(rows[i], report.results[i], "");
    flatten_into(rows[i], head, "");
  }

  const std::vector<std::string> columns = csv_columns(rows);
  std::string text = join(columns, ",") + '\n';
  for (const Json& row : rows) {
    for (const std::string& column : columns) {
      if (row.contains(column)) text += csv_cell(row[column]);
      text += ',';
    }
    text.back() = '\n';
  }
  return text;
}

}  // namespace

void declare_format_flag(Flags& flags, Format& format) {
  flags.section("Output");
  flags.choice("--format", "JSON and CSV are in seconds and bytes (default table)", format,
               {{"table", Format::kTable}, {"json", Format::kJson}, {"csv", Format::kCsv}});
}

std::string render(const Report& report, Format format) {
  if (format == Format::kTable) return report.text;
  if (format == Format::kCsv) return csv_of(report);
  Json document = with_fields({{"format", kReportFormat}}, report.head);
  document.update({{"warnings", report.warnings}, {"results", report.results}});
  return dump_json(document, true) + '\n';
}

void print_report(Report report, Format format) {
  const std::vector<std::string> earlier = take_warnings();
  report.warnings.insert(report.warnings.begin(), earlier.begin(), earlier.end());
  for (const std::string& warning : report.warnings) print_note("warning: " + warning);
  print_output(render(report, format));
}

}  // namespace attn2d
