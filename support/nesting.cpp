#include "attn2d/support/nesting.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// The index of the last character of the string that opens at `at`.
std::size_t end_of_string(std::string_view text, std::size_t at, Syntax syntax) {
  const char mark = text[at];
  const std::string_view triple = mark == '"' ? R"(""")" : "'''";
  const bool multi_line = syntax == Syntax::kToml && text.substr(at, 3) == triple;
  for (at += multi_line ? 3 : 1; at < text.size(); ++at) {
    if (text[at] == '\\' && mark == '"') {
      ++at;
    } else if (multi_line && text.substr(at, 3) == triple) {
      return std::min(text.find_first_not_of(mark, at), text.size()) - 1;
    } else if (!multi_line && (text[at] == mark || text[at] == '\n')) {
      break;
    }
  }
  return at;
}

/// The index of the last character of a comment that opens at `at`, or else `at` itself.
std::size_t end_of_comment(std::string_view text, std::size_t at, Syntax syntax) {
  if (text.substr(at).starts_with(syntax == Syntax::kToml ? "#" : "//")) {
    return std::min(text.find('\n', at), text.size()) - 1;
  }
  if (syntax == Syntax::kJson && text.substr(at).starts_with("/*")) {
    return std::min(text.find("*/", at + 2), text.size()) + 1;
  }
  return at;
}

}  // namespace

void check_nesting(std::string_view text, Syntax syntax, std::string_view source) {
  const bool toml = syntax == Syntax::kToml;
  int brackets = 0;
  int dots = 0;
  for (std::size_t at = 0; at < text.size(); ++at) {
    const char letter = text[at];
    if (letter == '"' || (toml && letter == '\'')) at = end_of_string(text, at, syntax);
    if (letter == '#' || letter == '/') at = end_of_comment(text, at, syntax);
    if (letter == '[' || letter == '{') ++brackets;
    if (letter == ']' || letter == '}') brackets = std::max(0, brackets - 1);
    if (toml && letter == '.') ++dots;
    if (letter == '\n' || letter == ',') dots = 0;
    if (brackets + dots > kMaxNesting) {
      const auto line = 1 + std::count(text.begin(), text.begin() + at, '\n');
      throw InputError(fmt::format("{}:{}: nested deeper than the limit of {} levels",
                                   printable(source), line, kMaxNesting));
    }
  }
}

}  // namespace attn2d
