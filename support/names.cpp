#include "attn2d/support/names.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <limits>

#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// Longer names are cut, which bounds the search.
constexpr std::size_t kLongestName = 80;

constexpr std::size_t kEdit = 2;
constexpr std::size_t kNotClose = std::numeric_limits<std::size_t>::max();

/// A swap of neighbours is the commonest slip, so it costs half as much as any other edit.
std::size_t edit_distance(std::string_view from, std::string_view to) {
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

bool separates_words(char letter) { return letter == '-' || letter == '_' || letter == ' '; }

/// The first character always stays: it may be a sign.
std::string run_together(std::string_view name) {
  std::string letters = lowercase(trim(name));
  if (letters.empty()) return letters;
  letters.erase(std::remove_if(letters.begin() + 1, letters.end(), separates_words), letters.end());
  return letters;
}

/// As in "-dgx-h100-", so that a search finds whole words only.
std::string fenced_words(std::string_view name) {
  std::string words = "-";
  for (const char letter : lowercase(name) + '-') {
    if (!separates_words(letter) && letter != '.') {
      words += letter;
    } else if (words.back() != '-') {
      words += '-';
    }
  }
  return words;
}

std::string digits_of(std::string name) {
  std::erase_if(name, [](char letter) { return letter < '0' || letter > '9'; });
  return name;
}

/// Lower for a likelier meaning of what was typed. Slips come before parts of names.
std::size_t remoteness(std::string_view typed, std::string_view known) {
  const std::string typed_words = fenced_words(typed);
  const std::string known_words = fenced_words(known);
  const std::string from = run_together(typed_words).substr(1);
  const std::string to = run_together(known_words).substr(1);
  // One edit turns any very short name into another.
  const std::size_t longer = std::max(from.size(), to.size());
  std::size_t edits = std::size_t{longer >= 3} + std::size_t{longer >= 7};
  // Other digits mostly name another thing: a B200 is no misspelt A100.
  if (edits > 0 && digits_of(from) != digits_of(to)) --edits;
  const std::size_t slack = std::max<std::size_t>(edits * kEdit, 1);
  const bool negated = from == "no" + to || from == "non" + to;
  if (from.empty() || negated) return kNotClose;
  const std::size_t distance = edit_distance(from, to);
  if (distance <= slack) return distance;
  const bool shortened = (from.size() >= 3 && known_words.find(typed_words) != std::string::npos) ||
                         (from.size() >= 4 && to.starts_with(from));
  const bool lengthened =
      2 * to.size() >= from.size() && typed_words.find(known_words) != std::string::npos;
  return shortened || lengthened ? 2 * kEdit + distance : kNotClose;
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

std::optional<std::size_t> find_name(std::string_view name, const std::vector<std::string>& known) {
  const auto exact = std::find(known.begin(), known.end(), name);
  if (exact != known.end()) return exact - known.begin();
  const std::string wanted = run_together(name);
  for (std::size_t index = 0; index < known.size(); ++index) {
    if (run_together(known[index]) == wanted) return index;
  }
  if (wanted == "true" || wanted == "on") return find_name("yes", known);
  if (wanted == "false" || wanted == "off") return find_name("no", known);
  return std::nullopt;
}

std::string_view usual_name(std::string_view name, std::span<const OtherNames> table) {
  for (const OtherNames& row : table) {
    if (find_name(name, split(row.others, ' '))) return row.usual;
  }
  return {};
}

std::string hint_for(std::string_view name, const std::vector<std::string>& known) {
  // A model's name on the Hugging Face Hub follows its owner's and a slash.
  const std::string_view typed = name.substr(name.rfind('/') + 1, kLongestName);
  std::string hint;
  std::size_t least = kNotClose;
  for (const std::string& candidate : known) {
    const std::size_t found = remoteness(typed, candidate);
    if (found >= least) continue;
    least = found;
    hint = fmt::format("; did you mean '{}'?", candidate);
  }
  return hint;
}

std::string unknown_name_message(std::string_view kind, std::string_view name,
                                 const std::vector<std::string>& known) {
  const std::string hint = hint_for(name, known);
  return fmt::format("unknown {} {}{} Known: {}", kind, quote(name), hint.empty() ? "." : hint,
                     join(known, ", "));
}

}  // namespace attn2d
