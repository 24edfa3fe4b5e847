#include "attn2d/sim/packs/number_rows.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kMaxRowsFileBytes = std::int64_t{256} << 20;

std::int64_t whole_number(double value, std::string_view text, std::string_view place) {
  constexpr double kLargestExact = 9e15;
  if (value == std::floor(value) && std::abs(value) < kLargestExact) return std::llround(value);
  throw InputError(fmt::format("{}: {} is not a whole number of tokens", place, quote(text)));
}

/// Also "4K", and "4.096e+03" as numpy.savetxt writes it.
std::int64_t number_in(std::string_view word, std::string_view place) {
  double value = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), value);
  if (error == std::errc() && end == word.data() + word.size()) {
    if (word.size() == 3 && word.front() == '0' && word[1] != '.') {
      throw InputError(fmt::format(
          "{}: {} looks like a group of digits; write numbers without commas", place, quote(word)));
    }
    return whole_number(value, word, place);
  }
  try {
    return parse_count(word);
  } catch (const InputError&) {
    throw InputError(fmt::format("{}: {} is not a number of tokens", place, quote(word)));
  }
}

/// Plain text, in which a row ends with its line unless a bracket is open.
class TextRows {
 public:
  explicit TextRows(std::string source) : source_(std::move(source)) {}

  NumberRows read(std::string_view text) {
    constexpr std::string_view kMarks = " \t\n,;\"'[]()#";
    for (std::size_t at = 0; at < text.size();) {
      const std::size_t end = std::min(text.find_first_of(kMarks, at), text.size());
      if (end > at) add_word(text.substr(at, end - at), text.substr(end).starts_with('('));
      if (end == text.size()) break;
      refuse_spreadsheet_error(text.substr(end));
      at = text[end] == '#' ? text.find('\n', end) : end + 1;
      add_mark(text[end]);
    }
    if (depth_ > 0) throw InputError(place() + ": the file ends inside a list; is it cut short?");
    end_row();
    return std::move(read_);
  }

 private:
  std::string place() const { return fmt::format("{}, line {}", source_, line_); }

  /// It would pass for a comment, and take the rest of its row with it.
  void refuse_spreadsheet_error(std::string_view rest) const {
    for (const char* error : {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}) {
      if (rest.starts_with(error)) {
        throw InputError(fmt::format("{}: {} is not a number of tokens", place(), quote(error)));
      }
    }
  }

  void add_word(std::string_view word, bool is_call) {
    // What surrounds the numbers in tensor([0, 5], device='cuda:0', dtype=torch.int32).
    if (is_call && (word == "tensor" || word == "array")) return;
    if (calls_ > 0 &&
        (word.starts_with("dtype=") || word == "device=" || word.starts_with("cuda:")))
      return;
    if (word == "...") {
      throw InputError(place() + ": '...' stands for numbers that were not printed; save them all");
    }
    const bool is_name = std::isalpha(static_cast<unsigned char>(word.front())) != 0;
    if (is_name && depth_ == 0 && read_.rows.empty() && row_.numbers.empty() &&
        (read_.header.empty() || header_line_ == line_)) {
      read_.header.push_back(lowercase(word));
      header_line_ = line_;
      return;
    }
    if (row_.numbers.empty()) row_.place = place();
    if (header_line_ == line_) {
      throw InputError(
          fmt::format("{}: {} is not a number of tokens", row_.place, quote(read_.header.front())));
    }
    row_.numbers.push_back(number_in(word, depth_ > 0 ? place() : row_.place));
  }

  void add_mark(char mark) {
    const bool opens = mark == '[' || mark == '(';
    const bool closes = mark == ']' || mark == ')';
    if (opens || closes || (mark == '\n' && depth_ == 0)) end_row();
    depth_ += int{opens} - int{closes};
    calls_ += int{mark == '('} - int{mark == ')'};
    if (depth_ < 0) throw InputError(place() + ": a bracket closes that was not opened");
    if (mark == '\n') ++line_;
  }

  void end_row() {
    if (!row_.numbers.empty()) read_.rows.push_back(std::exchange(row_, {}));
  }

  std::string source_;
  NumberRows read_;
  NumberRow row_;
  int line_ = 1, header_line_ = 0;
  int depth_ = 0;  ///< of all brackets
  int calls_ = 0;  ///< of round ones
};

/// The first of these that an object has is read.
constexpr const char* kListKeys[] = {"cu_seqlens", "cu_seqlens_q", "cu_seq_lens_q", "cu_seq_lens",
                                     "lengths",    "seq_lens",     "seqlens",       "seq_lengths",
                                     "doc_lens",   "documents",    "packs",         "length"};

void add_json_rows(const nlohmann::json& value, const std::string& place, const std::string& name,
                   std::vector<NumberRow>& rows) {
  if (value.is_object()) {
    const auto* key = std::ranges::find_if(kListKeys, [&](auto* k) { return value.contains(k); });
    if (key == std::end(kListKeys)) {
      throw InputError(place + ": this object has neither \"lengths\" nor \"cu_seqlens\"");
    }
    for (const auto& other : value.items()) {
      if (other.key() != *key)
        warn(fmt::format("Of the packs' keys, {} is read and {} is not.", quote(*key),
                         quote(other.key())));
    }
    add_json_rows(value.at(*key), place, *key, rows);
    return;
  }
  if (value.is_array() && !value.empty() && value.front().is_structured()) {
    for (std::size_t index = 0; index < value.size(); ++index) {
      add_json_rows(value[index], fmt::format("{}, entry {}", place, index + 1), name, rows);
    }
    return;
  }
  if (value.is_array() && value.empty()) throw InputError(place + ": this list is empty");
  NumberRow& row = rows.emplace_back(NumberRow{place, name});
  for (const nlohmann::json& item : value.is_null() ? nlohmann::json::array({value}) : value) {
    if (!item.is_number()) {
      throw InputError(fmt::format("{}: expected numbers, not {}", place, item.type_name()));
    }
    row.numbers.push_back(whole_number(item.get<double>(), item.dump(), place));
  }
}

/// One value, or one a line.
NumberRows json_rows(std::string_view text, const std::string& source) {
  NumberRows read;
  const std::string_view first_line = text.substr(0, text.find('\n'));
  if (!trim(first_line).ends_with('}')) {
    add_json_rows(parse_json(text, source), source, "", read.rows);
    return read;
  }
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    const std::string place = fmt::format("{}, line {}", source, number);
    if (!trim(line).empty()) add_json_rows(parse_json(line, place), place, "", read.rows);
  }
  return read;
}

}  // namespace

NumberRows read_number_rows(const std::string& path, std::string_view kind) {
  const std::string text = read_text_file(path, kind, kMaxRowsFileBytes);
  const std::string source = printable(path);
  const std::size_t first = text.find_first_not_of(" \t\n[");
  const bool has_objects = first != std::string::npos && text[first] == '{';
  NumberRows read = has_objects ? json_rows(trim(text), source) : TextRows(source).read(text);
  if (read.rows.empty()) throw InputError(fmt::format("{}: there are no numbers in it", source));
  return read;
}

}  // namespace attn2d
