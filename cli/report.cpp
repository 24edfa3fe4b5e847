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
void flatten_into(Record& row, const Record& record, const std::string& prefix) {
  for (const Field& field : record.fields()) {
    const std::string name = prefix + field.name;
    if (const auto* inner = std::get_if<Record>(&field.value.held)) {
      flatten_into(row, *inner, name == "workload" ? "" : name + '.');
    } else if (row.find(name) == nullptr) {
      row.set(name, field.value);
    }
  }
}

std::string csv_cell(const Value& value) {
  const auto* text = std::get_if<std::string>(&value.held);
  std::string cell = text != nullptr ? to_valid_utf8(*text) : to_json(value);
  if (text == nullptr && cell == "null") return "";
  // A spreadsheet would run such text as a formula.
  if (text != nullptr && cell.find_first_of("=+-@\t\r") == 0) cell.insert(0, 1, '\'');
  if (cell.find_first_of(",\"\n\r") == std::string::npos) return cell;
  return '"' + join(split(cell, '"'), "\"\"") + '"';
}

/// Rows may differ in their fields. A new one goes after its left neighbour.
std::vector<std::string> csv_columns(const std::vector<Record>& rows) {
  std::vector<std::string> columns;
  for (const Record& row : rows) {
    auto next = columns.begin();
    for (const Field& field : row.fields()) {
      const auto known = std::find(columns.begin(), columns.end(), field.name);
      next = 1 + (known != columns.end() ? known : columns.insert(next, field.name));
    }
  }
  return columns;
}

std::string csv_of(const Report& report) {
  Record head;
  for (const Field& field : report.head.fields()) {
    if (!std::holds_alternative<Value::List>(field.value.held)) head.set(field.name, field.value);
  }
  head.set("format", kReportFormat);
  std::vector<Record> rows(std::max<std::size_t>(report.results.size(), 1));
  for (std::size_t i = 0; i < rows.size(); ++i) {
    if (i < report.results.size()) flatten_into(rows[i], report.results[i], "");
    flatten_into(rows[i], head, "");
  }

  const std::vector<std::string> columns = csv_columns(rows);
  std::string text = join(columns, ",") + '\n';
  for (const Record& row : rows) {
    for (const std::string& column : columns) {
      if (const Value* value = row.find(column)) text += csv_cell(*value);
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
  Record document;
  document.set("format", kReportFormat).set_all(report.head);
  document.set("warnings", report.warnings).set("results", report.results);
  return to_json(document, true) + '\n';
}

void print_report(Report report, Format format) {
  const std::vector<std::string> earlier = take_warnings();
  report.warnings.insert(report.warnings.begin(), earlier.begin(), earlier.end());
  for (const std::string& warning : report.warnings) print_note("warning: " + warning);
  print_output(render(report, format));
}

}  // namespace attn2d
