#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/cli/flags.hpp"
#include "attn2d/support/json.hpp"

namespace attn2d {

enum class Format : std::uint8_t { kTable, kJson, kCsv };

/// Declares --format.
void declare_format_flag(Flags& flags, Format& format);

/// What a command found, for programs and for people.
struct Report {
  Json head = Json::object();  ///< the fields between "format" and "results", such as "workload"
  std::vector<Json> results;
  std::string text;  ///< the table form: see table.hpp
  /// Sentences on what was not understood, was guessed, or lies outside what was validated.
  std::vector<std::string> warnings;
};

/// CSV has a row for each result, with the head's fields after the result's own. Fields of
/// "workload" keep their names, those of another record get its name and a dot in front, and a list
/// is JSON in one cell. The head's own lists are left out.
std::string render(const Report& report, Format format);

/// Warnings go to standard error in every format. Those of support/warnings.hpp join the report's.
void print_report(Report report, Format format);

}  // namespace attn2d
