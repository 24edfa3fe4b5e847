#pragma once

#include "attn2d/schedule/builder.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// A row or a column of the grid, as a ring in which data moves left or up.
struct GridLine {
  Team team;
  int member = 0;

  int size() const { return team.group.size; }
  /// The share that reaches this rank after `hops` shifts.
  TokenSet share_after(int hops) const;
  Messages& shift(Messages& messages, const Block& outgoing, const Block& incoming) const;
};

/// The Attention2D paper's grid, seen from one rank. Ranks are numbered column by column, and rank
/// p owns the tokens congruent to p. So row r gathers the queries congruent to r mod R, and, once
/// K/V are transposed to row-major order, column c gathers the keys congruent to c mod C.
class PaperGrid {
 public:
  PaperGrid(ProgramBuilder& builder, GridShape shape);

  Block to_row_major(const Block& block) const;
  Block to_column_major(const Block& block) const;

  GridLine row, column;

 private:
  Block transposed(const Block& block, int to_rank, const TokenSet& tokens, int from_rank) const;

  ProgramBuilder& builder_;
  int row_major_index_;  ///< the rank whose K/V this rank works on
  int keeper_;           ///< the rank that works on this rank's K/V
};

/// An algorithm on the paper's grid, with its `grid` option.
Algorithm on_paper_grid(const char* name, const char* summary,
                        void (*build)(ProgramBuilder&, const Options&));

}  // namespace attn2d
