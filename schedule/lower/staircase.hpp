#pragma once

#include <cstdint>

#include "attn2d/schedule/tokens/mask.hpp"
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

  /// The mask and the token sets must outlive it. A box lies within one document, so the mask needs
  /// none.
  Staircase(const Mask& mask, const TokenSet& queries, const TokenSet& keys);

  /// The part inside `box`, less the rows and keys at its rim that have no pair.
  Staircase within(Box box) const;

  TokenSet queries() const {
    return queries_.tokens().slice({box_.queries.begin, box_.queries.end});
  }
  TokenSet keys() const { return keys_.tokens().slice({box_.keys.begin, box_.keys.end}); }
  const Box& box() const { return box_; }
  bool empty() const { return box_.queries.begin >= box_.queries.end; }
  /// Whether it has keys, and every row sees them all. It must not be empty.
  bool is_full() const {
    return box_.keys.begin < box_.keys.end && seen_by(box_.queries.begin).end == box_.keys.end &&
           seen_by(box_.queries.end - 1).begin == box_.keys.begin;
  }
  RowRange seen_by(int row) const;
  /// The first row from `row` on whose edge lies past `key`, or the end of the rows.
  int first_row_past(Edge edge, int key, int row) const;
  /// Just past the rows from `row` on, below `limit`, over which the edge rises by one a row.
  int end_of_diagonal(Edge edge, int row, int limit) const;

 private:
  const Mask* mask_;
  mutable TokenCursor queries_;
  mutable TokenCursor keys_;
  std::int64_t query_gap_;  ///< the least between neighbouring positions
  std::int64_t key_gap_;
  Box box_;
};

}  // namespace attn2d
