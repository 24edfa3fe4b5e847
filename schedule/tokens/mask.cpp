#include "attn2d/schedule/tokens/mask.hpp"

#include <algorithm>
#include <numeric>

#include "attn2d/schedule/tokens/mask_cursor.hpp"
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
  SeenKeys(const Mask& mask, const TokenSet& keys)
      : band_(mask), documents_(mask), begins_(keys), ends_(keys) {}

  RowRange by(std::int64_t query) {
    const Interval document = documents_.document_of(query);
    const std::int64_t begin = std::max(document.begin, query + band_.begin);
    const std::int64_t end = std::min(document.end, query + band_.end);
    return {static_cast<std::int32_t>(begins_.count_below(begin)),
            static_cast<std::int32_t>(ends_.count_below(end))};
  }

 private:
  Band band_;
  DocumentCursor documents_;
  TokenCursor begins_, ends_;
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
  const auto last_of = [](const Progression& part) {
    return part.stride == 1 ? part.first + part.size - 1 : part.at(part.size - 1);
  };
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

// Each query counts the keys below the end of what it sees, less those below the start. Either is
// an edge of its document, which many queries share, or else of the band.
std::int64_t count_visible_pairs(const Mask& mask, const TokenSet& queries, const TokenSet& keys) {
  const Band band(mask);
  DocumentCursor documents(mask);
  TokenCursor query_cursor(queries), key_cursor(keys);
  TokenSet band_starts;  // the queries for which it is the band's edge
  TokenSet band_ends = mask.is_causal() ? queries : TokenSet();
  std::int64_t pairs = 0;
  for (Interval rows; rows.end < queries.size();) {  // visits only documents that hold a query
    const Interval document = documents.document_of(query_cursor.at(rows.end));
    rows = {rows.end, query_cursor.count_below(document.end)};
    const auto row_of = [&](std::int64_t position) {
      return std::clamp(query_cursor.count_below(position), rows.begin, rows.end);
    };
    const auto late = band.reaches_start() ? rows.end : row_of(document.begin - band.begin);
    query_cursor.copy_rows({late, rows.end}, band_starts);
    pairs -= (late - rows.begin) * key_cursor.count_below(document.begin);
    if (mask.is_causal()) continue;
    const auto last = band.reaches_end() ? rows.begin : row_of(document.end - band.end);
    query_cursor.copy_rows({rows.begin, last}, band_ends);
    pairs += (rows.end - last) * key_cursor.count_below(document.end);
  }
  return pairs + count_pairs_below(band_ends, keys, band.end) -
         count_pairs_below(band_starts, keys, band.begin);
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
