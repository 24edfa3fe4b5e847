#include "attn2d/schedule/tokens/mask.hpp"

#include <algorithm>
#include <numeric>

#include "attn2d/schedule/tokens/token_cursor.hpp"

namespace attn2d {
namespace {

RowRange rows_within(const TokenSet& tokens, Interval positions) {
  return {static_cast<std::int32_t>(tokens.count_below(positions.begin)),
          static_cast<std::int32_t>(tokens.count_below(positions.end))};
}

/// The key rows that queries see, quickly where each query is near the last.
class SeenKeys {
 public:
  SeenKeys(const Mask& mask, const TokenSet& keys) : mask_(mask), begins_(keys), ends_(keys) {}

  RowRange by(std::int64_t query) {
    if (mask_.window() > 0 || query < query_ || query >= reach_end_) {
      const Interval seen = mask_.keys_of(query);
      query_ = query;
      reach_end_ = mask_.is_causal() ? mask_.queries_of(query).end : seen.end;
      begin_row_ = static_cast<std::int32_t>(begins_.count_below(seen.begin));
    }
    const std::int64_t end = mask_.is_causal() ? query + 1 : reach_end_;
    return {begin_row_, static_cast<std::int32_t>(ends_.count_below(end))};
  }

 private:
  const Mask& mask_;
  TokenCursor begins_, ends_;
  // Without a window, all queries from query_ to the end of its document start at one row.
  std::int64_t query_ = 0;
  std::int64_t reach_end_ = 0;
  std::int32_t begin_row_ = 0;
};

/// The sum of floor((slope * i + offset) / divisor) over i in [0, count), by Euclid's descent.
std::int64_t floor_sum(std::int64_t count, std::int64_t divisor, std::int64_t slope,
                       std::int64_t offset) {
  if (count == 0) return 0;
  const std::int64_t whole = count * (count - 1) / 2 * (slope / divisor) + offset / divisor * count;
  const std::int64_t top = slope % divisor * count + offset % divisor;
  if (top < divisor) return whole;
  return whole + floor_sum(top / divisor, slope % divisor, divisor, top % divisor);
}

/// Member `lane` of every run: a plain arithmetic progression.
Progression lane_of(const Progression& runs, int lane) {
  return {runs.first + lane, 1, runs.stride, (runs.size - lane + runs.width - 1) / runs.width};
}

/// Pairs with key < query + shift, for two plain progressions.
std::int64_t count_lane_pairs(const Progression& queries, const Progression& keys,
                              std::int64_t shift) {
  const std::int64_t see_none = queries.count_below(keys.first - shift + 1);
  const std::int64_t see_fewer_than_all = queries.count_below(keys.at(keys.size - 1) - shift + 1);
  const std::int64_t offset = queries.at(see_none) + shift - keys.first + keys.stride - 1;
  return floor_sum(see_fewer_than_all - see_none, keys.stride, queries.stride, offset) +
         (queries.size - see_fewer_than_all) * keys.size;
}

/// Pairs with key < query + shift.
std::int64_t count_pairs_below(const TokenSet& queries, const TokenSet& keys, std::int64_t shift) {
  std::int64_t pairs = 0;
  const auto key_parts = keys.progressions();
  std::size_t first_unpassed = 0;
  std::int64_t passed_keys = 0;  // those below every query from here on
  const auto last_of = [](const Progression& part) { return part.at(part.size - 1); };
  for (const Progression& query_runs : queries.progressions()) {
    while (first_unpassed < key_parts.size() &&
           last_of(key_parts[first_unpassed]) < query_runs.first + shift) {
      passed_keys += key_parts[first_unpassed++].size;
    }
    pairs += passed_keys * query_runs.size;
    for (const Progression& key_runs : key_parts.subspan(first_unpassed)) {
      if (key_runs.first >= last_of(query_runs) + shift) break;
      for (int i = 0; i < query_runs.width; ++i) {
        for (int j = 0; j < key_runs.width; ++j) {
          pairs += count_lane_pairs(lane_of(query_runs, i), lane_of(key_runs, j), shift);
        }
      }
    }
  }
  return pairs;
}

std::int64_t count_in_one_document(const Mask& mask, const TokenSet& queries,
                                   const TokenSet& keys) {
  const std::int64_t window = mask.window() > 0 ? mask.window() : kMaxTokens;
  const std::int64_t too_early =
      mask.window() > 0 ? count_pairs_below(queries, keys, 1 - window) : 0;
  return count_pairs_below(queries, keys, mask.is_causal() ? 1 : window) - too_early;
}

/// One walk over both sets, which beats the closed forms where runs have only a few tokens.
std::int64_t count_token_by_token(const Mask& mask, const TokenSet& queries, const TokenSet& keys) {
  const std::vector<std::int32_t> positions = keys.positions();
  auto first = positions.begin();
  auto last = first;
  const auto ends = mask.document_ends();
  auto end = ends.begin();
  const std::int64_t window = mask.window() > 0 ? mask.window() : kMaxTokens;
  Interval document;
  std::int64_t pairs = 0;
  for (const std::int64_t query : queries.positions()) {
    while (document.end <= query)
      document = {document.end, end == ends.end() ? kMaxTokens : *end++};
    const Interval seen{std::max(document.begin, query - window + 1),
                        mask.is_causal() ? query + 1 : std::min(document.end, query + window)};
    while (first != positions.end() && *first < seen.begin) ++first;
    while (last != positions.end() && *last < seen.end) ++last;
    pairs += last - first;
  }
  return pairs;
}

}  // namespace

Mask Mask::with_window(std::int64_t window) const {
  Mask mask = *this;
  mask.window_ = std::min(window, kMaxTokens);
  return mask;
}

Mask Mask::with_documents(const std::vector<std::int64_t>& lengths) const {
  std::vector<std::int64_t> ends(lengths.size());
  std::partial_sum(lengths.begin(), lengths.end(), ends.begin());
  Mask mask = *this;
  mask.document_ends_ = std::make_shared<const std::vector<std::int64_t>>(std::move(ends));
  return mask;
}

std::span<const std::int64_t> Mask::document_ends() const {
  if (!document_ends_) return {};
  return *document_ends_;
}

Interval Mask::reach_of(std::int64_t position) const {
  Interval reach{0, kMaxTokens};
  const auto ends = document_ends();
  const auto end = std::upper_bound(ends.begin(), ends.end(), position);
  if (end != ends.begin()) reach.begin = *(end - 1);
  if (end != ends.end()) reach.end = *end;
  if (window_ == 0) return reach;
  return {std::max(reach.begin, position - window_ + 1), std::min(reach.end, position + window_)};
}

Interval Mask::keys_of(std::int64_t query) const {
  const Interval reach = reach_of(query);
  return {reach.begin, causal_ ? query + 1 : reach.end};
}

Interval Mask::queries_of(std::int64_t key) const {
  const Interval reach = reach_of(key);
  return {causal_ ? key : reach.begin, reach.end};
}

bool Mask::visible(std::int64_t query, std::int64_t key) const {
  const Interval keys = keys_of(query);
  return keys.begin <= key && key < keys.end;
}

std::vector<RowRange> visible_key_rows(const Mask& mask, const TokenSet& queries,
                                       const TokenSet& keys) {
  std::vector<RowRange> rows;
  rows.reserve(queries.size());
  SeenKeys seen(mask, keys);
  for (const auto query : queries.positions()) rows.push_back(seen.by(query));
  return rows;
}

std::vector<RowRange> visible_query_rows(const Mask& mask, const TokenSet& queries,
                                         const TokenSet& keys) {
  std::vector<RowRange> rows;
  rows.reserve(keys.size());
  for (const auto key : keys.positions())
    rows.push_back(rows_within(queries, mask.queries_of(key)));
  return rows;
}

std::int64_t count_visible_pairs(const Mask& mask, const TokenSet& queries, const TokenSet& keys) {
  const auto ends = mask.document_ends();
  if (ends.empty()) return count_in_one_document(mask, queries, keys);
  constexpr int kTokensPerRunWalked = 32;
  if (queries.size() + keys.size() < kTokensPerRunWalked * std::ssize(queries.progressions())) {
    return count_token_by_token(mask, queries, keys);
  }
  std::int64_t pairs = 0;
  TokenCursor query_cursor(queries), key_cursor(keys);
  for (std::int64_t row = 0; row < queries.size();) {  // visits only documents that hold a query
    const auto end = std::upper_bound(ends.begin(), ends.end(), query_cursor.at(row));
    const Interval document{end == ends.begin() ? 0 : *(end - 1),
                            end == ends.end() ? kMaxTokens : *end};
    const Interval rows{row, query_cursor.count_below(document.end)};
    const Interval columns{key_cursor.count_below(document.begin),
                           key_cursor.count_below(document.end)};
    row = rows.end;
    if (columns.begin == columns.end) continue;
    TokenSet own_queries, own_keys;
    query_cursor.copy_rows(rows, own_queries);
    key_cursor.copy_rows(columns, own_keys);
    pairs += count_in_one_document(mask, own_queries, own_keys);
  }
  return pairs;
}

bool any_visible(const Mask& mask, const TokenSet& queries, const TokenSet& keys) {
  if (queries.empty() || keys.empty()) return false;
  // Both ends of what is seen only rise.
  const Interval reach{mask.keys_of(queries.at(0)).begin, mask.keys_of(queries.span().end - 1).end};
  if (keys.count_below(reach.begin) == keys.count_below(reach.end)) return false;
  // A few queries nearly always settle it, where counting would visit every document.
  constexpr int kTriedQueries = 8;
  for (int tried = kTriedQueries; tried > 0; --tried) {
    const std::int64_t query = queries.at((queries.size() - 1) * tried / kTriedQueries);
    const RowRange seen = rows_within(keys, mask.keys_of(query));
    if (seen.begin < seen.end) return true;
  }
  return count_visible_pairs(mask, queries, keys) > 0;
}

TileCounts count_tiles(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                       int query_tile, int key_tile) {
  TileCounts counts;
  const int key_tiles = (static_cast<int>(keys.size()) + key_tile - 1) / key_tile;
  TokenCursor positions(queries);
  SeenKeys seen(mask, keys);
  const auto seen_by = [&](std::int64_t row) {
    return seen.by(positions.at(std::min(row, queries.size() - 1)));
  };
  const auto same = [](RowRange one, RowRange other) {
    return one.begin == other.begin && one.end == other.end;
  };
  for (std::int64_t row = 0, alike = 1; row < queries.size(); row += alike * query_tile) {
    const RowRange first = seen_by(row);
    const RowRange last = seen_by(row + query_tile - 1);
    // Both ends of what is seen only rise, so rows between two that see the same see it too.
    alike = 1;
    while (same(first, last) && row + 4 * alike * query_tile <= queries.size() &&
           same(first, seen_by(row + 4 * alike * query_tile - 1))) {
      alike *= 4;
    }
    const RowRange tiles = visible_tiles(first, last, key_tile);
    const std::int64_t visible = tiles.end - tiles.begin;
    if (visible == 0) continue;
    const std::int64_t full_end = first.end == keys.size() ? key_tiles : first.end / key_tile;
    const std::int64_t full =
        last.begin >= first.end
            ? 0
            : std::max<std::int64_t>(full_end - (last.begin + key_tile - 1) / key_tile, 0);
    counts.full += alike * full;
    counts.partial += alike * (visible - full);
    counts.query_tiles += alike;
    counts.longest_row = std::max(counts.longest_row, visible);
  }
  return counts;
}

}  // namespace attn2d
