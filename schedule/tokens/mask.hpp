#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "attn2d/schedule/tokens/tile.hpp"
#include "attn2d/schedule/tokens/token_set.hpp"

namespace attn2d {

/// Which keys a query sees, as a predicate on global positions. A small value, cheap to copy.
class Mask {
 public:
  static Mask causal() { return Mask(true); }
  static Mask full() { return Mask(false); }
  /// Query i sees key j only where |i - j| < window. 0 takes the window away.
  Mask with_window(std::int64_t window) const;
  /// Packed documents of these lengths: no token sees another document.
  Mask with_documents(const std::vector<std::int64_t>& lengths) const;

  bool is_causal() const { return causal_; }
  std::int64_t window() const { return window_; }
  /// The position just past each document; empty without documents.
  std::span<const std::int64_t> document_ends() const;

  /// The key positions that a query sees. They may reach past the end of the sequence.
  Interval keys_of(std::int64_t query) const;
  /// The query positions that see a key.
  Interval queries_of(std::int64_t key) const;
  bool visible(std::int64_t query, std::int64_t key) const;

 private:
  explicit Mask(bool causal) : causal_(causal) {}
  /// The positions of the same document that are within the window, on either side.
  Interval reach_of(std::int64_t position) const;

  bool causal_;
  std::int64_t window_ = 0;
  std::shared_ptr<const std::vector<std::int64_t>> document_ends_;
};

/// For each query row, the key rows that it sees.
std::vector<RowRange> visible_key_rows(const Mask& mask, const TokenSet& queries,
                                       const TokenSet& keys);
/// For each key row, the query rows that see it.
std::vector<RowRange> visible_query_rows(const Mask& mask, const TokenSet& queries,
                                         const TokenSet& keys);

/// Exact, in closed form: the cost does not grow with the number of tokens.
std::int64_t count_visible_pairs(const Mask& mask, const TokenSet& queries, const TokenSet& keys);
bool any_visible(const Mask& mask, const TokenSet& queries, const TokenSet& keys);

/// What a tiled kernel has to visit, for one head of one sequence.
struct TileCounts {
  std::int64_t full = 0;
  std::int64_t partial = 0;
  std::int64_t query_tiles = 0;  ///< rows of tiles with anything visible
  std::int64_t longest_row = 0;  ///< the most visible tiles in one row of tiles
};
TileCounts count_tiles(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                       int query_tile, int key_tile);

}  // namespace attn2d
