#include "attn2d/support/names.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <numeric>

namespace attn2d {
namespace {

/// Longer names are cut, which bounds both the search and the message.
constexpr std::size_t kLongestName = 80;

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t j = 1; j < row.size(); ++j) {
      const std::size_t replaced = diagonal + (letter == to[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string lowercase(std::string_view text) {
  std::string lowered(text);
  for (char& letter : lowered) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lowered;
}

std::vector<std::string> split(std::string_view text, char separator) {
  std::vector<std::string> parts(1);
  for (const char letter : text) {
    if (letter == separator) {
      parts.emplace_back();
    } else {
      parts.back() += letter;
    }
  }
  return parts;
}

std::string nearest_name(std::string_view name, const std::vector<std::string>& known) {
  const std::string wanted = lowercase(name.substr(0, kLongestName));
  return *std::min_element(known.begin(), known.end(), [&](const auto& left, const auto& right) {
    return edit_distance(wanted, lowercase(left)) < edit_distance(wanted, lowercase(right));
  });
}

std::string unknown_name_message(std::string_view kind, std::string_view name,
                                 const std::vector<std::string>& known) {
  return fmt::format("unknown {} '{}'; did you mean '{}'? Known: {}", kind,
                     name.substr(0, kLongestName), nearest_name(name, known),
                     fmt::join(known, ", "));
}

}  // namespace attn2d
