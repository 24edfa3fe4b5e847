// Attention2D taken further. Ulysses groups split the heads, and behind them a grid splits queries
// and keys. Any partition of the keys among columns is right, so K/V are never transposed; the
// backward pass gathers delta in place of O; and each line's collectives run in two levels, across
// tiles and within them, so that a block enters a tile once.

#include <algorithm>
#include <stdexcept>

#include "attn2d/schedule/algorithms/attn2d_plus_options.hpp"
#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/cache_layout.hpp"
#include "attn2d/schedule/algorithms/parts/gathered_attention.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/query_ring.hpp"
#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"
#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

namespace attn2d {
namespace {

/// A rank's five coordinates, each as the group of ranks that differ in it alone. They are listed
/// from the one that varies fastest.
struct Placement {
  RankGroup row_in_tile, column_in_tile, heads, tile_row, tile_column;
};

Placement place_rank(int rank, int members, GridShape grid, GridShape tile) {
  int stride = 1;
  const auto next = [&](int size) {
    const RankGroup group{rank - rank / stride % size * stride, stride, size};
    stride *= size;
    return group;
  };
  return {next(tile.rows), next(tile.columns), next(members), next(grid.rows / tile.rows),
          next(grid.columns / tile.columns)};
}

/// The one column of a grid that is placed whole or not tiled at all.
RankGroup only_column(const Placement& at) {
  return at.tile_row.size > 1 ? at.tile_row : at.row_in_tile;
}

/// Likewise.
RankGroup only_row(const Placement& at) {
  return at.tile_column.size > 1 ? at.tile_column : at.column_in_tile;
}

/// Token t belongs to the grid cell whose coordinates are the digits of t, from the lowest: tile
/// row, row in the tile, column in the tile, tile column. In that order every level gathers a
/// single progression.
GatheredAttention::Setup cyclic_lines(const Placement& at, int rank, std::int64_t seq) {
  const int tile_rows = at.tile_row.size;
  const int rows = tile_rows * at.row_in_tile.size;
  const int tile_cells = rows * at.column_in_tile.size;
  const int cells = tile_cells * at.tile_column.size;
  const int row = at.tile_row.member_of(rank) + tile_rows * at.row_in_tile.member_of(rank);
  const int cell =
      row + rows * at.column_in_tile.member_of(rank) + tile_cells * at.tile_column.member_of(rank);

  // Members differ in one digit, of weight `step`; each holds runs of `width` every `period`.
  const auto team = [=](const RankGroup& group, int first, int step, int period, int width,
                        const TokenSet& gathered) {
    const int base = first - step * group.member_of(rank);
    return Team{
        group,
        [=](int member) { return TokenSet::cyclic(base + step * member, period, seq, width); },
        gathered};
  };
  const int run = cell - cell % tile_rows;
  return {
      .row = {team(at.tile_column, cell, tile_cells, cells, 1,
                   TokenSet::cyclic(cell % tile_cells, tile_cells, seq)),
              team(at.column_in_tile, cell % tile_cells, rows, tile_cells, 1,
                   TokenSet::cyclic(row, rows, seq))},
      .column = {team(at.tile_row, cell, 1, cells, 1, TokenSet::cyclic(run, cells, seq, tile_rows)),
                 team(at.row_in_tile, run, tile_rows, cells, tile_rows,
                      TokenSet::cyclic(cell - row, cells, seq, rows))}};
}

/// Rank r owns zigzag share r, as in Megatron-LM. Any grid of such shares is balanced.
class ZigzagTeams {
 public:
  ZigzagTeams(const ProgramBuilder& b, const Options& options)
      : zigzag_(b, options, b.workload().ranks), rank_(b.rank()) {}

  /// The team of `group`, whose members have gathered through the groups `before`.
  Team after(const std::vector<RankGroup>& before, const RankGroup& group) const {
    std::vector<int> held = {rank_};
    for (const RankGroup& earlier : before) held = spread(held, earlier);
    const auto share_of = [zigzag = zigzag_, held, group, rank = rank_](int member) {
      std::vector<int> theirs = held;
      for (int& index : theirs) index += group.rank(member) - rank;
      return theirs.size() == 1 ? zigzag.share(theirs.front()) : zigzag.shares(theirs);
    };
    return {group, share_of, zigzag_.shares(spread(held, group))};
  }

 private:
  /// What all members of `group` hold, where this rank holds `shares`.
  std::vector<int> spread(const std::vector<int>& shares, const RankGroup& group) const {
    std::vector<int> all;
    all.reserve(shares.size() * group.size);
    for (int member = 0; member < group.size; ++member) {
      for (const int index : shares) all.push_back(index + group.rank(member) - rank_);
    }
    std::ranges::sort(all);
    return all;
  }

  Zigzag zigzag_;
  int rank_;
};

/// One column of contiguous shards, where a rank is sent only the keys that its queries see.
GatheredAttention::Setup contiguous_column(const Placement& at, int rank,
                                           const Workload& workload) {
  Team team = sequence_team(only_column(at), workload.seq, contiguous_share);
  team.wanted_by = [mask = workload.mask, seq = workload.seq, size = team.group.size](int member) {
    return keys_seen_by_share(mask, seq, size, member);
  };
  team.gathered = TokenSet::range(team.wanted_by(team.group.member_of(rank)));
  return {.column = {team}};
}

/// Either line of the grid as a ring. It has no backward pass.
struct RingOnCache {
  ProgramBuilder& builder;
  Team row, column;
  int inner;

  Block forward(const Block& q, const Block& kv) const {
    return row.group.size > 1 ? attend_on_query_ring(builder, row, q, kv)
                              : RingAttention(builder, column, false, inner).forward(q, kv);
  }
  static Block backward(const Block& /*queries*/) {
    throw std::logic_error("a cache never trains");
  }
};

void build_attn2d_plus(ProgramBuilder& b, const Options& options) {
  const int members = options.count("ulysses");
  const Placement at = place_rank(b.rank(), members, options.shape("grid"), options.shape("place"));
  const auto run_gathered = [&](HeadAxis head_axis, GatheredAttention::Setup setup) {
    setup.head_chunk = options.count("head-chunk");
    setup.overlap = options.is("overlap", "yes");
    head_axis.run_in_chunks(options, [&](HeadLoad load) {
      setup.load = load;
      return GatheredAttention(b, setup);
    });
  };
  const auto behind_heads = [&](const Team& team) {
    return HeadAxis(b, at.heads, team.share_of(team.group.member_of(b.rank())));
  };
  if (b.workload().has_cache()) {
    const CacheLayout cache(b);
    HeadAxis head_axis(b, cache.queries(at.heads), cache.keys(at.heads));
    const Team row = cache.queries(only_row(at), at.heads);
    const Team column = cache.keys(only_column(at), at.heads);
    if (!options.is("layout", "ring")) return run_gathered(head_axis, {{row}, {column}});
    head_axis.run_in_chunks(options, [&](HeadLoad) {
      return RingOnCache{b, row, column, options.count("inner")};
    });
  } else if (options.is("layout", "ring")) {  // overlaps even a single head, which chunks cannot
    const Team column = Zigzag(b, options, only_column(at).size).team(only_column(at));
    behind_heads(column).run_in_chunks(
        options, [&](HeadLoad) { return RingAttention(b, column, false, options.count("inner")); });
  } else if (options.is("layout", "zigzag")) {
    const ZigzagTeams teams(b, options);
    run_gathered(HeadAxis(b, teams.after({}, at.heads)),
                 {.row = {teams.after({at.heads}, at.tile_column),
                          teams.after({at.heads, at.tile_column}, at.column_in_tile)},
                  .column = {teams.after({at.heads}, at.tile_row),
                             teams.after({at.heads, at.tile_row}, at.row_in_tile)}});
  } else {
    const GatheredAttention::Setup setup = options.is("layout", "cyclic")
                                               ? cyclic_lines(at, b.rank(), b.workload().seq)
                                               : contiguous_column(at, b.rank(), b.workload());
    run_gathered(behind_heads(setup.column.front()), setup);
  }
}

}  // namespace

Algorithm attn2d_plus() {
  return {.name = "attn2d-plus",
          .summary = "Attention2D without the transpose, with Ulysses groups, placement and chunks",
          .options = attn2d_plus_options(),
          .resolve = resolve_attn2d_plus,
          .build = build_attn2d_plus,
          .candidates = attn2d_plus_candidates,
          .refinements = attn2d_plus_refinements,
          .takes_cache = true,
          .tuned = true};
}

}  // namespace attn2d
