#include "attn2d/sim/packs/table_file.hpp"

#include <csv.h>
#include <fmt/core.h>

#include <algorithm>
#include <cstdlib>
#include <map>
#include <memory>
#include <nlohmann/json.hpp>
#include <regex>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kMaxTableBytes = std::int64_t{256} << 20;
constexpr std::size_t kSampleBytes = 1 << 16;

/// Matches only the start of a long text, since std::regex recurses on each character.
bool is_like(std::string_view text, const std::regex& pattern) {
  return std::regex_match(text.begin(), text.substr(0, 256).end(), pattern);
}

bool is_digits_or(std::string_view text, std::string_view others = "") {
  return std::ranges::all_of(
      text, [&](char c) { return (c >= '0' && c <= '9') || others.find(c) != others.npos; });
}

/// The one that most lines have outside quotes. Spaces count only where there is no other.
char delimiter_of(std::string_view text) {
  std::map<char, int> lines;
  bool quoted = false;
  for (std::string& line : split(text.substr(0, kSampleBytes), '\n')) {
    if (!quoted && line.starts_with('#')) continue;
    std::erase_if(line, [&](char c) { return quoted ^= c == '"'; });
    if (line.find_first_of("0123456789") == line.npos) std::erase(line, ' ');
    for (const char c : "\t;,| ") lines[c] += int{trim(line).find(c) != line.npos};
  }
  const char best =
      std::max({'\t', ';', ',', '|'}, [&](char a, char b) { return lines[a] < lines[b]; });
  if (lines[best] > 0) return best;
  return lines[' '] > 0 ? ' ' : ',';
}

class TableReader {
 public:
  TableReader(std::string_view text, const std::function<void(const TableRow&)>& visit)
      : rest_(text), visit_(visit) {}

  int line = 0;  ///< the last that was read; 0 in a JSON document
  bool has_rows = false;

  void read() {
    if (rest_.starts_with("```")) rest_ = rest_.substr(0, rest_.rfind("\n```"));
    while (rest_.starts_with("//") || rest_.starts_with("```")) next_line();
    const std::size_t first = rest_.find_first_not_of(" \t\n[");
    if (first == rest_.npos || rest_[first] != '{') return read_csv();
    const std::size_t end = trim(rest_).find('\n');
    if (end == rest_.npos || !trim(trim(rest_).substr(0, end)).ends_with('}')) {
      return read_json(rest_, /*may_wrap_records=*/true);
    }
    while (!rest_.empty()) {
      if (const auto record = trim(next_line()); !record.empty()) read_json(record, false);
    }
  }

 private:
  std::string_view next_line() {
    const std::string_view text = rest_.substr(0, rest_.find('\n'));
    rest_.remove_prefix(std::min(text.size() + 1, rest_.size()));
    ++line;
    return text;
  }

  void emit() {
    visit_(row_);
    has_rows = true;
  }

  /// Each record is a row. The parser is told to keep nothing, which bounds the memory.
  void read_json(std::string_view text, bool may_wrap_records) {
    using Event = nlohmann::json::parse_event_t;
    std::map<std::string, std::string> record;
    std::string* cell = nullptr;
    int record_depth = -1;
    const auto take = [&](int depth, Event event, nlohmann::json& value) {
      const bool wrapped = may_wrap_records && depth == 2 && cell != nullptr && *cell == "[";
      if (event == Event::object_start && (cell == nullptr || (wrapped && record_depth == 0))) {
        record.clear();
        record_depth = depth;
      } else if (event == Event::object_end && depth == record_depth) {
        for (const auto& entry : record) {
          if (!has_rows) row_.headings.push_back(entry.first);
        }
        row_.cells.clear();
        for (const std::string& key : row_.headings) row_.cells.emplace_back(record[key]);
        emit();
        cell = nullptr;
      } else if (event == Event::key && depth == record_depth + 1) {
        cell = &record[value.get<std::string>()];
      } else if (cell == nullptr) {
        return event != Event::value;
      } else if (event == Event::key || event == Event::value) {
        const std::string word = value.is_string() ? value.get<std::string>() : value.dump();
        if (event == Event::value || !is_digits_or(word)) *cell += word + ' ';  // pandas' index
      } else {
        *cell += event == Event::array_start || event == Event::object_start ? '[' : ']';
      }
      return event == Event::key || event == Event::array_start || event == Event::object_start;
    };
    if (nlohmann::json::parse(text, take, false, true).is_discarded()) parse_json(text, "it");
  }

  void read_csv() {
    static const std::regex list(R"(\s*(tensor|array)?[[(][^]*)");
    csv_parser parser{};
    csv_init(&parser, 0);
    const std::unique_ptr<csv_parser, decltype(&csv_free)> owner(&parser, csv_free);
    csv_set_delim(&parser, delimiter_ = delimiter_of(rest_));
    csv_set_blk_size(&parser, kSampleBytes);
    const auto add_cell = [](void* cell, std::size_t size, void* self) {
      static_cast<TableReader*>(self)->cells_.emplace_back(static_cast<char*>(cell), size);
    };
    const auto end_row = [](int, void* self) { static_cast<TableReader*>(self)->in_row_ = false; };
    const auto depth_of = [](std::string_view text) {
      return std::ranges::count(text, '[') + std::ranges::count(text, '(') -
             std::ranges::count(text, ']') - std::ranges::count(text, ')');
    };
    const bool is_one_list = is_digits_or(trim(rest_), ", ");
    bool follows_pair = false;
    while (!rest_.empty()) {
      const std::string_view text = next_line();
      if (!in_row_ && trim(text).empty()) continue;
      if (!in_row_ && row_.headings.size() < 2 &&
          (is_one_list || (text.find_first_of("[(") != text.npos && is_like(text, list)))) {
        for (auto open = depth_of(text); open > 0 && !rest_.empty();) open += depth_of(next_line());
        row_.cells = {{text.begin(), rest_.begin()}};
        emit();
        continue;
      }
      in_row_ = true;
      csv_parse(&parser, text.data(), text.size(), add_cell, end_row, this);
      csv_parse(&parser, "\n", 1, add_cell, end_row, this);
      if (in_row_) continue;
      if (delimiter_ == ' ') std::erase(cells_, "");
      const bool is_pair = cells_.size() == 2;
      while (!cells_.empty() && trim(cells_.back()).empty()) cells_.pop_back();
      // The heading of a second column may be empty, as that of pandas' index is.
      if (!has_rows && follows_pair && cells_.size() == 2) row_.headings.resize(2);
      if (!cells_.empty() && is_data()) add_csv_row();
      follows_pair = is_pair && row_.headings.size() == 1;
      cells_.clear();
    }
    if (in_row_) throw InputError("a quotation does not end; is the file cut short?");
  }

  /// Of the lines above the first numbers, the widest with words holds the headings.
  bool is_data() {
    static const std::regex number(
        R"(-?\d[-+\d\s.,;_eEkKmM\xC2\xA0]*|(tensor|array)?[[(]+[\s\d][^]*|)"
        R"(#(N/A|[A-Z/0]+[!?])|nan|NaN|inf|n/a|N/A|NA|null|None|(\xEF\xBC[\x90-\x99])+)");
    const auto is_number = [](const std::string& cell) { return is_like(cell, number); };
    const std::string& first = cells_.front();
    const std::size_t width = row_.headings.size();
    const bool fills_table = width > 1 && cells_.size() == width;
    if (first.starts_with('#') && !fills_table && !is_number(first) &&
        (first != "#" || delimiter_ == ' ')) {
      return false;
    }
    if (width > 1 && (lowercase(first) == "total" || cells_ == row_.headings)) return false;
    if (has_rows) return true;
    // pandas numbers the columns that have no name, and leaves the heading of its index empty.
    bool counts_columns = width < 2 && cells_.size() > 1;
    for (int column = int{first.empty()}; column < std::ssize(cells_); ++column) {
      counts_columns &= !cells_[column].empty() && is_digits_or(cells_[column], ".eE+") &&
                        std::strtod(cells_[column].c_str(), nullptr) == column - int{first.empty()};
    }
    if (!counts_columns && std::ranges::any_of(cells_, is_number)) {
      if (delimiter_ != ' ' || width > 1 || is_number(first)) return true;
      cells_ = {join(cells_, " ")};
    }
    const bool is_rule = std::ranges::all_of(cells_, [](const std::string& cell) {
      return cell.find_first_not_of("-=: ") == cell.npos;
    });
    if (!is_rule && cells_.size() >= width) row_.headings = cells_;
    return false;
  }

  void add_csv_row() {
    static const std::regex grouped(R"([1-9]\d{0,2}([, ]\d{3}){1,3})");
    for (std::string& cell : cells_) {
      if (trim(cell).find_first_of(", ") == cell.npos || !is_digits_or(cell, ", ")) continue;
      const bool is_grouped = is_like(cell, grouped);
      (is_grouped ? grouped_cell_ : list_cell_) = cell;
      if (is_grouped) std::erase_if(cell, [](char c) { return c < '0'; });
      if (grouped_cell_.empty() || list_cell_.empty()) continue;
      throw InputError(fmt::format("{} may be one number, or a list like {}; put lists in [ ]",
                                   quote(grouped_cell_), quote(list_cell_)));
    }
    if (row_.headings.size() < 2 && cells_.size() > 1) {
      if (std::ranges::count(cells_, "") > 0) throw InputError("a cell is empty");
      cells_ = {join(cells_, " ")};
    }
    const std::size_t width = std::max<std::size_t>(row_.headings.size(), 1);
    if (cells_.size() > width) {
      throw InputError(fmt::format("{} cells stand under the {} headings {}", cells_.size(), width,
                                   quote(join(row_.headings, ", "))));
    }
    row_.cells.assign(cells_.begin(), cells_.end());
    row_.cells.resize(width);
    emit();
  }

  std::string_view rest_;
  const std::function<void(const TableRow&)>& visit_;
  TableRow row_;
  char delimiter_ = ',';
  bool in_row_ = false;
  std::vector<std::string> cells_;
  std::string grouped_cell_, list_cell_;  ///< the last like "4,100", and like "4100,96"
};

}  // namespace

void read_table(const DataFile& file, std::string_view kind,
                const std::function<void(const TableRow&)>& visit) {
  const std::string& path = file.path;
  const std::string text = file.text ? *file.text : read_text_file(path, kind, kMaxTableBytes);
  TableReader reader(text, visit);
  try {
    reader.read();
  } catch (const InputError& error) {
    const std::string line = reader.line > 0 ? fmt::format(", line {}", reader.line) : "";
    throw InputError(fmt::format("{}{}: {}", printable(path), line, error.what()));
  }
  if (!reader.has_rows) throw InputError(printable(path) + ": there are no numbers in it");
}

}  // namespace attn2d
