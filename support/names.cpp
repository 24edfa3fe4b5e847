#include "attn2d/support/names.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// Longer names are cut, which bounds the search.
constexpr std::size_t kLongestName = 80;

/// A swap of neighbours is the commonest slip, so it costs half as much as any other edit.
std::size_t edit_distance(std::string_view from, std::string_view to) {
  constexpr std::size_t kEdit = 2;
  std::vector cost(from.size() + 1, std::vector<std::size_t>(to.size() + 1));
  for (std::size_t i = 0; i <= from.size(); ++i) {
    for (std::size_t j = 0; j <= to.size(); ++j) {
      if (i == 0 || j == 0) {
        cost[i][j] = kEdit * (i + j);
        continue;
      }
      cost[i][j] = std::min({cost[i - 1][j] + kEdit, cost[i][j - 1] + kEdit,
                             cost[i - 1][j - 1] + (from[i - 1] == to[j - 1] ? 0 : kEdit)});
      if (i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1]) {
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost.back().back();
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
  return fmt::format("unknown {} {}; did you mean '{}'? Known: {}", kind, quote(name),
                     nearest_name(name, known), join(known, ", "));
}

}  // namespace attn2d
