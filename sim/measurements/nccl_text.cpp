#include <algorithm>
#include <charconv>
#include <span>

#include "attn2d/sim/measurements/raw_run.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

using Words = std::span<const std::string_view>;

template <typename Number>
std::optional<Number> number_in(Words words, std::size_t index) {
  if (index >= words.size()) return std::nullopt;
  const char* end = words[index].data() + words[index].size();
  Number value{};
  const std::from_chars_result result = std::from_chars(words[index].data(), end, value);
  if (result.ec != std::errc() || result.ptr != end) return std::nullopt;
  return value;
}

/// Colons separate too, since prefixes such as "[STAT]:" touch the first cell.
std::vector<std::string_view> words_of(std::string_view line) {
  constexpr std::string_view kSeparators = " \t:";
  std::vector<std::string_view> words;
  for (std::size_t begin = line.find_first_not_of(kSeparators); begin < line.size();) {
    const std::size_t end = line.find_first_of(kSeparators, begin);
    words.push_back(line.substr(begin, end - begin));
    begin = line.find_first_not_of(kSeparators, end);
  }
  return words;
}

/// words.size() if it is not there.
std::size_t index_of(Words words, std::string_view word, std::size_t from = 0) {
  return std::find(words.begin() + std::min(from, words.size()), words.end(), word) - words.begin();
}

bool has_word(Words words, std::string_view word) { return index_of(words, word) < words.size(); }

/// Takes out srun's "12: ", mpirun's "[1,0]<stdout>:" wherever it stands, and NCCL's own messages.
std::string without_noise(std::string_view line) {
  line = trim(line);
  const std::size_t label_end = line.find_first_not_of("0123456789");
  if (label_end < line.size() && line.substr(label_end).starts_with(": ")) {
    line.remove_prefix(label_end + 2);
  }
  // A message starts with "host:pid:tid [gpu] ", and its host may be stuck to a cell.
  const std::size_t message = std::min(line.find("] NCCL INFO"), line.find(" NCCL WARN"));
  if (message < line.size()) {
    const std::size_t ids_end = line.rfind(" [", message);
    if (ids_end == std::string_view::npos) return {};
    line = line.substr(0, line.find(':', line.rfind(' ', ids_end - 1) + 1));
  }

  constexpr std::string_view kTagEnd = "]<stdout>:";
  std::string clean;
  for (std::size_t end = line.find(kTagEnd); end < line.size(); end = line.find(kTagEnd)) {
    clean += line.substr(0, line.rfind('[', end) < end ? line.rfind('[', end) : 0);
    line.remove_prefix(end + kTagEnd.size());
  }
  return clean += line;
}

/// Where the size, count and type cells start; words.size() if this is no row.
std::size_t row_start(Words words) {
  const auto is_type = [](std::string_view word) {
    const auto names = {"float", "half", "double", "bfloat", "int", "uint", "char", "f8", "fp8"};
    return std::any_of(names.begin(), names.end(),
                       [&](const char* name) { return word.starts_with(name); });
  };
  for (std::size_t index = 0; index + 2 < words.size(); ++index) {
    if (number_in<std::int64_t>(words, index) && number_in<std::int64_t>(words, index + 1) &&
        is_type(words[index + 2])) {
      return index;
    }
  }
  return words.size();
}

/// The cells of one timing: time, algbw, busbw and the check's result.
constexpr std::size_t kTimingCells = 4;

struct TableColumns {
  bool has_root = false;
  std::size_t in_place_offset = kTimingCells;  ///< from the first time to the second
  double time_unit_s = 1e-6;
};

std::optional<RawRow> parse_log_row(Words cells, const TableColumns& columns) {
  RawRow row;
  row.bytes = number_in<std::int64_t>(cells, 0).value_or(0);
  row.elements = number_in<std::int64_t>(cells, 1).value_or(0);
  row.type = cells[2];
  std::size_t next = 3;
  const auto starts_as_word = [&] { return next < cells.size() && cells[next].front() >= 'A'; };
  if (starts_as_word()) row.reduction = cells[next++];
  if (next < cells.size() && (columns.has_root || cells[next] == "-1")) {
    row.root = number_in<int>(cells, next++).value_or(-1);
  }

  const std::optional<double> time = number_in<double>(cells, next);
  const std::optional<double> algorithm = number_in<double>(cells, next + 1);
  const std::optional<double> bus = number_in<double>(cells, next + 2);
  if (!time || !algorithm || !bus || next + kTimingCells > cells.size()) return std::nullopt;
  row.seconds = *time * columns.time_unit_s;
  row.algorithm_gb_per_s = *algorithm;
  row.bus_gb_per_s = *bus;
  row.errors = number_in<double>(cells, next + 3);
  row.in_place_errors = number_in<double>(cells, next + columns.in_place_offset + 3);
  row.has_both_timings = next + columns.in_place_offset + kTimingCells <= cells.size();
  return row;
}

/// "# Rank 3 Group 0 Pid 7 on node1 device 3 [0x57] A100", or in 2017 "# Device 3 -> 3 [0x05] K80".
std::optional<RawRank> parse_rank_line(std::string_view line, Words words) {
  RawRank rank;
  std::optional<int> number;
  if (has_word(words, "Rank") && has_word(words, "device")) {
    number = number_in<int>(words, index_of(words, "Rank") + 1);
    rank.group = number_in<int>(words, index_of(words, "Group") + 1).value_or(0);
    const std::size_t host = index_of(words, "on") + 1;
    if (host < words.size()) rank.host = words[host];
  } else if (has_word(words, "Device") && has_word(words, "->")) {
    number = number_in<int>(words, index_of(words, "Device") + 1);
  }
  if (!number) return std::nullopt;
  rank.rank = *number;
  if (line.rfind(']') < line.size()) rank.gpu_name = trim(line.substr(line.rfind(']') + 1));
  return rank;
}

class LogScanner {
 public:
  void scan_line(const std::string& line) {
    ++line_number_;
    const std::vector<std::string_view> words = words_of(line);
    if (row_start(words) < words.size()) {
      enter(Section::kRows);
      scan_row(line);
    } else if (!unfinished_row_.empty() && number_in<double>(words, 0) &&
               words.size() >= kTimingCells) {
      const std::string whole = unfinished_row_ + ' ' + line;
      --runs_.back().broken_rows;
      scan_row(whole);
      unfinished_row_.clear();
    } else {
      scan_comment(line, words);
    }
  }

  std::vector<RawRun> take_runs() { return std::move(runs_); }

 private:
  /// In the order in which a run prints them. Any may be missing.
  enum class Section : std::uint8_t { kName, kSettings, kRanks, kHeader, kRows, kFooter };

  void enter(Section section) {
    if (runs_.empty() || section < section_) {
      runs_.emplace_back().line = line_number_;
      columns_ = {};
    }
    section_ = section;
    unfinished_row_.clear();
  }

  /// A message from NCCL can break a row in two, so one that ends early waits for its rest.
  void scan_row(const std::string& line) {
    const std::vector<std::string_view> words = words_of(line);
    if (std::optional<RawRow> row =
            parse_log_row(Words(words).subspan(row_start(words)), columns_)) {
      runs_.back().rows.push_back(std::move(*row));
    } else {
      ++runs_.back().broken_rows;
      unfinished_row_ = line;
    }
  }

  void scan_header(Words words) {
    enter(Section::kHeader);
    const std::size_t first = index_of(words, "algbw");
    const std::size_t second = index_of(words, "algbw", first + 1);
    if (second < words.size()) columns_.in_place_offset = second - first;
    columns_.has_root = has_word(words, "root");
    // The layout of 2017 has no line of units.
    if (has_word(words, "bytes")) columns_.time_unit_s = 1e-3;
    runs_.back().times_launches = has_word(words, "cputime");
    runs_.back().counts_wrong_elements = has_word(words, "#wrong");
  }

  void scan_comment(const std::string& line, Words words) {
    if (line.find("Collective test starting") != std::string::npos) {
      enter(Section::kName);
      runs_.back().program = words.back();
    } else if (has_word(words, "nThread")) {
      enter(Section::kSettings);
    } else if (std::optional<RawRank> rank = parse_rank_line(line, words)) {
      enter(Section::kRanks);
      runs_.back().ranks.push_back(std::move(*rank));
    } else if (has_word(words, "algbw") && has_word(words, "busbw")) {
      scan_header(words);
    } else if (has_word(words, "(B)") && has_word(words, "(ms)")) {
      columns_.time_unit_s = 1e-3;
    } else if (line.find("Out of bounds values") != std::string::npos) {
      enter(Section::kFooter);
      runs_.back().failed_check |= has_word(words, "FAILED");
    }
  }

  std::vector<RawRun> runs_;
  Section section_ = Section::kName;
  TableColumns columns_;
  std::string unfinished_row_;
  int line_number_ = 0;
};

}  // namespace

std::vector<RawRun> scan_nccl_text(std::string_view text) {
  LogScanner scanner;
  for (const std::string& line : split(text, '\n')) scanner.scan_line(without_noise(line));
  return scanner.take_runs();
}

}  // namespace attn2d
