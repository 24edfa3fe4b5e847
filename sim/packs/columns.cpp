#include "attn2d/sim/packs/columns.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <regex>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

// Headings, in lower case and without spaces or punctuation.
constexpr char kOffsetNames[] = "cu(m|mulative)?(seq|doc)?(len|length)s?[qk]?|(doc)?offsets";
constexpr char kListNames[] = "(seq|sequence|doc|document|sample|token)?(lens|lengths)";
constexpr char kLengthNames[] =
    "(seq|sequence|doc|document|sample|token|input)?(len|length)(in)?(tokens)?|"
    "(n|num|total)?tokens|tokencounts?";
constexpr char kLowNames[] = "(bin|len|length)?(lo|low|lower|min|from|start|left)";
constexpr char kHighNames[] = "(bin|len|length)?(hi|high|upper|max|to|end|right)";
constexpr char kBoundEndings[] = "(bound|edge|len|length|tokens)?";
constexpr char kCountNames[] = "(doc|document)?counts?|n|freq|frequency|(n|num)?(docs|documents)";
constexpr char kShareNames[] = "share|fraction|proportion|probability|prob|percent|weight";
constexpr char kPackIdNames[] =
    "(pack|bin|batch|microbatch|step|iter|iteration|epoch|rank)(id|idx|index|no|number)?";

std::vector<int> columns_like(const TableRow& row, const std::string& names) {
  const std::regex pattern(names), punctuation("[^a-z0-9\\x80-\\xff]");
  std::vector<int> found;
  for (int column = 0; column < std::ssize(row.headings); ++column) {
    const std::string name = lowercase(row.headings[column].substr(0, 80));
    if (regex_match(regex_replace(name, punctuation, ""), pattern)) found.push_back(column);
  }
  return found;
}

std::vector<int> token_columns(const TableRow& row, bool for_packs) {
  std::vector<int> named =
      columns_like(row, fmt::format("(?!(unnamed0|index|id|{}|{})$).+", kPackIdNames, kCountNames));
  const auto is_list = [&](int column) { return row.cells[column].find('[') != std::string::npos; };
  std::vector<int> found = columns_like(row, kOffsetNames);
  found.resize(std::min<std::size_t>(found.size(), 1));  // those of Q and K are alike
  if (found.empty()) found = columns_like(row, kListNames);
  if (found.empty()) {
    found = columns_like(row, "packs?|documents|docs");
    std::erase_if(found, std::not_fn(is_list));
  }
  if (found.empty() && for_packs) {
    found =
        columns_like(row, R"((doc|document|seq|len|length|doclen|seqlen|col|column|v)?\d+(e\d+)?)");
    if (found.size() > 1) return found;
  }
  if (found.empty()) found = columns_like(row, kLengthNames);
  // A list under "tokens", or under a name that we do not know, may well hold tokens' ids.
  if (found.size() == 1 && !(is_list(found.front()) && found == columns_like(row, "tokens")))
    return found;
  if (named.size() == 1 &&
      (!is_list(named.front()) || row.headings.front().find(' ') != std::string::npos)) {
    warn(fmt::format("{} is taken for a heading.", quote(row.headings[named.front()])));
    return named;
  }
  throw InputError(fmt::format("which of the columns {} holds the lengths? Say so with --column",
                               quote(join(row.headings, ", "))));
}

}  // namespace

Columns choose_columns(const TableRow& first, const std::optional<std::string>& named,
                       bool for_packs) {
  const std::optional<std::size_t> chosen = find_name(named.value_or(""), first.headings);
  if (named && first.headings.empty()) throw InputError("--column needs a table with headings");
  if (named && !chosen) throw InputError(unknown_name_message("column", *named, first.headings));
  if (first.headings.empty()) return {.tokens = {0}};

  Columns columns{.numbers = Columns::Numbers::kLengths};
  const std::vector<int> low = columns_like(first, std::string(kLowNames) + kBoundEndings);
  const std::vector<int> high = columns_like(first, std::string(kHighNames) + kBoundEndings);
  const std::vector<int> shares = columns_like(first, kShareNames);
  std::vector<int> counts = columns_like(first, kCountNames);
  if (counts.empty()) counts = shares;
  const bool has_bins = low.size() == 1 && high.size() == 1 && !counts.empty() && !named;
  if (has_bins && for_packs) throw InputError("this is a histogram, which --lengths takes");
  if (has_bins) columns.tokens = {low.front(), high.front()};
  if (named) columns.tokens = {static_cast<int>(*chosen)};
  if (columns.tokens.empty()) columns.tokens = token_columns(first, for_packs);

  const int main = columns.tokens.front();
  const auto is_named = [&](const std::string& names) {
    return std::ranges::count(columns_like(first, names), main) > 0;
  };
  if (!has_bins && !is_named(fmt::format("{}|{}", kListNames, kLengthNames))) {
    columns.numbers = is_named(kOffsetNames) ? Columns::Numbers::kOffsets : Columns::Numbers{};
  }
  // Beside a list, a single count is the number of its items.
  std::erase_if(counts, [&](int column) {
    return column == main ||
           first.cells[column].starts_with('[') != first.cells[main].starts_with('[');
  });
  if (!counts.empty()) columns.count = counts.front();
  columns.is_share = !counts.empty() && std::ranges::count(shares, counts.front()) > 0;
  columns.pack_ids = columns_like(first, kPackIdNames);
  std::erase(columns.pack_ids, main);
  return columns;
}

}  // namespace attn2d
