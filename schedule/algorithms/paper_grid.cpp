#include "attn2d/schedule/algorithms/paper_grid.hpp"

#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {
namespace {

/// Line `index` of `lines`, whose members split the tokens congruent to `index`.
Team cyclic_line(const RankGroup& group, int index, int lines, std::int64_t seq) {
  const int ranks = lines * group.size;
  return {group, [=](int member) { return cyclic_share(seq, ranks, index + lines * member); },
          cyclic_share(seq, lines, index)};
}

/// In heads: a pass moves 2 tensors along each line going forward, and 4 going backward.
double paper_grid_traffic(const Workload& workload, GridShape grid) {
  const int along_lines = workload.training ? 6 : 2;
  const int in_transposes = grid.rows > 1 && grid.columns > 1 ? (workload.training ? 4 : 2) : 0;
  return 1.0 * along_lines * (grid.columns - 1) * workload.heads +
         1.0 * (along_lines * (grid.rows - 1) + in_transposes) * key_head_share(workload) *
             workload.key_heads();
}

void resolve_paper_grid(const Workload& workload, Options& options) {
  const auto traffic = [&](GridShape grid) { return paper_grid_traffic(workload, grid); };
  options.set_default("grid", to_string(cheapest_grid(workload.ranks, traffic)));
  require_grid_of(options.shape("grid"), workload.ranks);
}

std::vector<Options> paper_grid_candidates(const Workload& workload) {
  std::vector<Options> candidates;
  for (const GridShape grid : grids_of(workload.ranks)) {
    candidates.push_back({{"grid", to_string(grid)}});
  }
  return candidates;
}

}  // namespace

TokenSet GridLine::share_after(int hops) const { return team.share_of((member + hops) % size()); }

Messages& GridLine::shift(Messages& messages, const Block& outgoing, const Block& incoming) const {
  return messages.among(team.group)
      .shift(outgoing, team.group.rank(wrap(member - 1, size())), incoming,
             team.group.rank(wrap(member + 1, size())));
}

PaperGrid::PaperGrid(ProgramBuilder& builder, GridShape shape) : builder_(builder) {
  const int rank = builder.rank();
  const int r = rank % shape.rows;
  const int c = rank / shape.rows;
  const std::int64_t seq = builder.workload().seq;
  row = {cyclic_line({r, shape.rows, shape.columns}, r, shape.rows, seq), c};
  column = {cyclic_line({c * shape.rows, 1, shape.rows}, c, shape.columns, seq), r};
  row_major_index_ = r * shape.columns + c;
  keeper_ = rank / shape.columns + rank % shape.columns * shape.rows;
}

Block PaperGrid::to_row_major(const Block& block) const {
  return transposed(block, keeper_, column.share_after(0), row_major_index_);
}

Block PaperGrid::to_column_major(const Block& block) const {
  return transposed(block, row_major_index_, row.share_after(0), keeper_);
}

Block PaperGrid::transposed(const Block& block, int to_rank, const TokenSet& tokens,
                            int from_rank) const {
  if (to_rank == builder_.rank()) return block;  // on the diagonal
  Block received = builder_.allocate_like(block, {tokens, block.shard().heads});
  builder_.exchange(Messages().shift(block, to_rank, received, from_rank));
  return received;
}

Algorithm on_paper_grid(const char* name, const char* summary,
                        void (*build)(ProgramBuilder&, const Options&)) {
  return {.name = name,
          .summary = summary,
          .options = {grid_option()},
          .resolve = resolve_paper_grid,
          .build = build,
          .candidates = paper_grid_candidates};
}

}  // namespace attn2d
