#include "attn2d/schedule/lower/staircase.hpp"

#include <algorithm>

namespace attn2d {
namespace {

std::int64_t least_gap(const TokenSet& tokens) {
  std::int64_t gap = kMaxTokens;
  std::int64_t previous = -kMaxTokens;
  for (const Progression& part : tokens.progressions()) {
    gap = std::min(gap, part.first - previous);
    if (part.size > 1) gap = std::min(gap, part.at(1) - part.first);
    previous = part.at(part.size - 1);
    if (gap == 1) break;
  }
  return gap;
}

/// The first of [begin, end) that fails `holds`, after which all fail. Quick where that is early.
template <typename Predicate>
int first_failing_row(int begin, int end, Predicate holds) {
  for (int step = 1; step <= end - begin; step *= 2) {
    if (!holds(begin + step - 1)) {
      end = begin + step - 1;
      break;
    }
    begin += step;
  }
  while (begin < end) {
    const int middle = begin + (end - begin) / 2;
    if (holds(middle)) {
      begin = middle + 1;
    } else {
      end = middle;
    }
  }
  return begin;
}

}  // namespace

Staircase::Staircase(const Mask& mask, TokenCursor& queries, TokenCursor& keys)
    : band_(mask),
      queries_(&queries),
      keys_(&keys),
      query_gap_(least_gap(queries.tokens())),
      key_gap_(least_gap(keys.tokens())) {}

Staircase Staircase::within(Box box) const {
  Staircase part = *this;
  part.box_ = box;
  RowRange& rows = part.box_.queries;
  if (box.keys.begin >= box.keys.end) rows.end = rows.begin;
  rows.begin = part.first_row_past(&RowRange::end, box.keys.begin, rows.begin);
  rows.end = part.first_row_past(&RowRange::begin, box.keys.end - 1, rows.begin);
  if (!part.empty()) {
    part.box_.keys = {part.first_seen_by(rows.begin), part.end_seen_by(rows.end - 1)};
  }
  return part;
}

int Staircase::first_row_past(Edge edge, int key, int row) const {
  if (key < box_.keys.begin || row >= box_.queries.end) return row;
  if (key >= box_.keys.end) return box_.queries.end;
  const bool of_end = edge == &RowRange::end;
  if (of_end ? band_.reaches_end() : band_.reaches_start()) return of_end ? row : box_.queries.end;
  const std::int64_t position = keys_->at(key) + 1 - (of_end ? band_.end : band_.begin);
  return std::clamp(static_cast<int>(queries_->count_below(position)), row, box_.queries.end);
}

int Staircase::end_of_diagonal(Edge edge, int row, int limit) const {
  const int offset = seen_by(row).*edge - row;
  const auto on_diagonal = [&](int later) { return seen_by(later).*edge == later + offset; };
  for (; row < limit && on_diagonal(row); ++row) {
    if (key_gap_ < query_gap_) continue;
    // While queries are no further apart than keys, an edge rises by at most one a row, so a row
    // on the diagonal vouches for all before it.
    const std::int64_t start = queries_->at(row) - row * query_gap_;
    const auto vouches = [&](int later) {
      return queries_->at(later) == start + later * query_gap_ && on_diagonal(later);
    };
    row = first_failing_row(row + 1, limit, vouches) - 1;
  }
  return row;
}

}  // namespace attn2d
