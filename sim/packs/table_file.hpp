#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

struct DataFile {
  std::string path;
  std::optional<std::string> column;  ///< unset: the headings say which
  std::optional<std::string> text;    ///< set: the contents, and `path` only names them
};

struct TableRow {
  std::vector<std::string> headings;    ///< none, or the same in every row
  std::vector<std::string_view> cells;  ///< one for each heading; without headings, the whole row
};

/// Visits each row of a CSV file, of JSON records, or of printed lists. Titles, comments and totals
/// are no rows. Throws InputError, and adds the file and the line to those that `visit` throws.
void read_table(const DataFile& file, std::string_view kind,
                const std::function<void(const TableRow&)>& visit);

}  // namespace attn2d
