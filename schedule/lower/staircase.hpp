#pragma once

#include <algorithm>
#include <cstdint>

#include "attn2d/schedule/tokens/mask_cursor.hpp"
#include "attn2d/schedule/tokens/token_cursor.hpp"

namespace attn2d {

/// Rows of a block's queries and keys.
struct Box {
  RowRange queries, keys;
};

/// The visible pairs of one document within a rectangle of a block. Each row sees one range of
/// keys, and neither edge of that range ever falls.
class Staircase {
 public:
  using Edge = std::int32_t RowRange::*;

  /// All of a block, for `within` to take a document of. The cursors must outlive it.
  Staircase(const Mask& mask, TokenCursor& queries, TokenCursor& keys);

  /// The part inside `box`, less the rows and keys at its rim that have no pair.
  Staircase within(Box box) const;

  TokenSet queries() const {
    return queries_->tokens().slice({box_.queries.begin, box_.queries.end});
  }
  TokenSet keys() const { return keys_->tokens().slice({box_.keys.begin, box_.keys.end}); }
  const Box& box() const { return box_; }
  bool empty() const { return box_.queries.begin >= box_.queries.end; }
  /// Whether it has keys, and every row sees them all. It must not be empty.
  bool is_full() const {
    return box_.keys.begin < box_.keys.end && end_seen_by(box_.queries.begin) == box_.keys.end &&
           first_seen_by(box_.queries.end - 1) == box_.keys.begin;
  }
  RowRange seen_by(int row) const { return {first_seen_by(row), end_seen_by(row)}; }
  /// The first row from `row` on whose edge lies past `key`, or the end of the rows.
  int first_row_past(Edge edge, int key, int row) const;
  /// Just past the rows from `row` on, below `limit`, over which the edge rises by one a row.
  int end_of_diagonal(Edge edge, int row, int limit) const;

 private:
  int first_seen_by(int row) const {
    return band_.reaches_start() ? box_.keys.begin : key_row(queries_->at(row) + band_.begin);
  }
  int end_seen_by(int row) const {
    return band_.reaches_end() ? box_.keys.end : key_row(queries_->at(row) + band_.end);
  }
  int key_row(std::int64_t position) const {
    return std::clamp(static_cast<int>(keys_->count_below(position)), box_.keys.begin,
                      box_.keys.end);
  }

  Band band_;
  TokenCursor* queries_;
  TokenCursor* keys_;
  std::int64_t query_gap_;  ///< the least between neighbouring positions
  std::int64_t key_gap_;
  Box box_;
};

}  // namespace attn2d
