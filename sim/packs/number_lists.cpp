#include "attn2d/sim/packs/number_lists.hpp"

#include <charconv>
#include <string>
#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

std::int64_t number_in(std::string_view word) {
  if (word == "...") throw InputError("'...' stands for numbers that were left out; save them all");
  std::int64_t value = 0;
  const auto [end, error] = std::from_chars(word.begin(), word.end(), value);
  if (error != std::errc() || end != word.end()) {
    return word.starts_with('-') ? -parse_count(word.substr(1)) : parse_count(word);
  }
  if (word.size() != 3 || word.front() != '0') return value;
  throw InputError(quote(word) + " looks like a group of digits; write numbers without commas");
}

}  // namespace

void scan_lists(std::string_view text, const std::function<void(std::int64_t)>& add,
                const std::function<void()>& end_list) {
  std::string open;  // brackets; 'c' is that of a call, as in tensor([5], dtype=torch.int32)
  bool has_numbers = false, has_lists = false;
  for (std::size_t at = 0, end = 0; at <= text.size(); at = end + 1) {
    end = std::min(text.find_first_of(" \t\n,;\"'[]()", at), text.size());
    const std::string_view word = text.substr(at, end - at);
    const char mark = end < text.size() ? text[end] : ' ';
    const bool calls = mark == '(' && !word.empty() && word.front() > '9';
    const bool is_option = open.ends_with('c') && word.find_first_of("=:") != word.npos;
    if (word == "#") {
      end = std::min(text.find('\n', at), text.size());
      continue;
    }
    if (!word.empty() && !calls && !is_option) {
      add(number_in(word));
      has_numbers = true;
    }
    const bool opens = mark == '[' || mark == '(', closes = mark == ']' || mark == ')';
    if (closes && open.empty()) throw InputError("a bracket closes that was not opened");
    const bool bounds = (opens && !calls) || (closes && open.back() != 'c');
    if (has_numbers && ((opens && bounds) || (has_lists && open.empty()))) {
      throw InputError("numbers stand beside a list; give each column a heading");
    }
    if (bounds && std::exchange(has_numbers, false)) end_list();
    has_lists |= bounds;
    if (opens) open += calls ? 'c' : mark;
    if (closes) open.pop_back();
  }
  if (!open.empty()) throw InputError("a list does not end; is the file cut short?");
  if (has_numbers) end_list();
}

}  // namespace attn2d
