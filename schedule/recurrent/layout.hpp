#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/program.hpp"

namespace attn2d::recurrent {

/// Consecutive tokens of one document that lie on one rank. A cut lies between two runs of a
/// document, and is named by the token before it.
struct Run {
  Interval positions;
  Interval document;

  std::int64_t size() const { return positions.end - positions.begin; }
  bool continues() const { return positions.begin > document.begin; }
  bool is_continued() const { return positions.end < document.end; }
  bool is_whole() const { return !continues() && !is_continued(); }
};

/// Where the tokens lie.
struct Layout {
  std::vector<std::int64_t> document_ends;  ///< the last is the sequence's
  std::vector<TokenSet> shards;             ///< one a rank
  int batch = 1;
  DataType type = DataType::kBf16;

  int ranks() const { return static_cast<int>(shards.size()); }
  Interval document_of(std::int64_t position) const;
  std::vector<Run> runs_of(const TokenSet& tokens) const;
};

/// That of a model's attention. Throws Infeasible if it has a cache, or gives the ranks no shards.
Layout layout_of(const Schedule& attention);

/// Makes long runs of the documents whose cuts would cost more bytes than moving their tokens, as
/// cyclic shards' do. Each rank keeps its number of tokens. Up to two cuts a rank are left alone,
/// so one zigzag over the whole sequence never changes.
std::vector<TokenSet> regrouped(const Layout& layout, std::int64_t bytes_a_cut,
                                std::int64_t bytes_a_token);

TokenSet common_tokens(const TokenSet& left, const TokenSet& right);

}  // namespace attn2d::recurrent
