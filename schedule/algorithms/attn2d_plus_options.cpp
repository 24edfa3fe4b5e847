#include "attn2d/schedule/algorithms/attn2d_plus_options.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <numeric>

#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"
#include "attn2d/schedule/algorithms/parts/head_chunks.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/query_ring.hpp"
#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"
#include "attn2d/schedule/algorithms/parts/zigzag.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Gathered zigzag shards are a run for each rank, which makes a larger job slow to simulate.
constexpr int kMostRanksTriedOnZigzag = 4096;

/// How far a query looks back at most.
std::int64_t mask_reach(const Workload& workload) {
  std::int64_t longest = workload.mask.document_ends().empty() ? workload.seq : 0;
  std::int64_t begin = 0;
  for (const std::int64_t end : workload.mask.document_ends()) {
    longest = std::max(longest, end - begin);
    begin = end;
  }
  return workload.mask.window() > 0 ? std::min(longest, workload.mask.window()) : longest;
}

/// Contiguous shards have about equal work where the window is short against the sequence, or
/// documents are short against a shard.
bool contiguous_is_balanced(const Workload& workload) {
  const std::int64_t reach = mask_reach(workload);
  const bool window_limits = reach == workload.mask.window();
  return reach * (window_limits ? 4 : std::max(2, workload.ranks / 2)) <= workload.seq;
}

double contiguous_traffic(const Workload& workload, int members) {
  const int rows = workload.ranks / members;
  std::int64_t most_keys = 0;
  for (int row = 0; row < rows; ++row) {
    const Interval keys = keys_seen_by_share(workload.mask, workload.seq, rows, row);
    most_keys = std::max(most_keys, keys.end - keys.begin);
  }
  const double blocks_seen =
      static_cast<double>(most_keys) * rows / static_cast<double>(workload.seq);
  const AxisTraffic traffic = axis_traffic(workload, members);
  return traffic.all_to_alls + traffic.per_row * (blocks_seen - 1);
}

GridShape cheapest_grid_behind(const Workload& workload, int members) {
  const AxisTraffic traffic = axis_traffic(workload, members);
  return cheapest_grid(workload.ranks / members,
                       [&](GridShape grid) { return traffic.total(grid); });
}

double cyclic_traffic(const Workload& workload, int members) {
  return axis_traffic(workload, members).total(cheapest_grid_behind(workload, members));
}

using LayoutTraffic = double (*)(const Workload&, int members);

double ring_traffic(const Workload& workload, int members) {
  return axis_traffic(workload, members).total({workload.ranks / members, 1});
}

bool has_one_column(const Options& options) {
  return options.is("layout", "contiguous") || options.is("layout", "ring");
}

LayoutTraffic traffic_of_layout(const Options& options) {
  if (!has_one_column(options)) return cyclic_traffic;
  return options.is("layout", "ring") ? ring_traffic : contiguous_traffic;
}

/// The Ulysses degree that the options fix, or else the cheapest.
int head_axis_for(const Workload& workload, const Options& options, LayoutTraffic traffic) {
  if (options.has("ulysses")) return options.count("ulysses");
  if (options.has("grid")) return std::max(1, workload.ranks / options.shape("grid").size());
  return cheapest_head_axis(workload, [&](int members) { return traffic(workload, members); });
}

bool contiguous_is_cheaper(const Workload& workload, const Options& options) {
  if (workload.has_cache() || !contiguous_is_balanced(workload)) return false;
  if (options.has("grid") && options.shape("grid").columns > 1) return false;
  if (options.has("place") && !options.is("place", "1x1")) return false;
  const auto least = [&](LayoutTraffic traffic) {
    return traffic(workload, head_axis_for(workload, options, traffic));
  };
  return least(contiguous_traffic) < least(cyclic_traffic);
}

/// A grid, and the tile of it that neighbouring ranks hold.
struct PlacedGrid {
  GridShape grid, tile;
};

double traffic_leaving_node(const Workload& workload, int members, PlacedGrid placed) {
  const int members_near = std::gcd(members, workload.ranks_per_node / placed.tile.size());
  AxisTraffic remote = axis_traffic(workload, members);
  remote.all_to_alls *= static_cast<double>(members - members_near) / std::max(1, members - 1);
  return remote.total(
      {placed.grid.rows / placed.tile.rows, placed.grid.columns / placed.tile.columns});
}

/// The grids with each tile that fits a node; those with the least traffic out of the node first.
std::vector<PlacedGrid> placed_grids(const Workload& workload, int members,
                                     const std::vector<GridShape>& grids) {
  std::multimap<double, PlacedGrid> by_traffic;
  for (const int size : divisors_of(workload.ranks_per_node)) {
    for (const GridShape tile : grids_of(size)) {
      for (const GridShape grid : grids) {
        if (grid.rows % tile.rows != 0 || grid.columns % tile.columns != 0) continue;
        by_traffic.emplace(traffic_leaving_node(workload, members, {grid, tile}),
                           PlacedGrid{grid, tile});
      }
    }
  }
  std::vector<PlacedGrid> placed;
  placed.reserve(by_traffic.size());
  for (const auto& entry : by_traffic) placed.push_back(entry.second);
  return placed;
}

/// A cache's tokens lie by rank, so a line of the grid cannot be cut into tiles.
void require_cache_placement(const Options& options) {
  const GridShape grid = options.shape("grid");
  const GridShape tile = options.shape("place");
  const bool whole_lines = (tile.rows == 1 || tile.rows == grid.rows) &&
                           (tile.columns == 1 || tile.columns == grid.columns);
  if (tile.size() > 1 && (!whole_lines || options.count("ulysses") > 1)) {
    throw Infeasible("with a cache, place is 1x1, or at ulysses=1 whole rows or columns");
  }
  if (!options.is("layout", "cyclic") && !options.is("layout", "ring")) {
    throw Infeasible("with a cache, layout is cyclic or ring");
  }
  if (!options.is("layout", "ring") || grid.columns == 1) return;
  if (grid.rows > 1) throw Infeasible("layout=ring needs a grid of one column or one row");
  require_query_ring(grid.columns);
}

/// Every grid, with the line that carries more inside the nodes or not, and the two rings.
std::vector<Options> cache_candidates(const Workload& workload) {
  std::vector<Options> candidates;
  for (const int members : head_axis_sizes(workload)) {
    for (const GridShape grid : grids_of(workload.ranks / members)) {
      const auto add = [&](GridShape tile, const char* layout) {
        candidates.push_back({{"ulysses", std::to_string(members)},
                              {"grid", to_string(grid)},
                              {"place", to_string(tile)},
                              {"layout", layout}});
      };
      const bool one_line = grid.rows == 1 || grid.columns == 1;
      add({1, 1}, "cyclic");
      if (one_line && grid.size() > 1) add({1, 1}, "ring");
      if (!one_line && members == 1) add({1, grid.columns}, "cyclic");
    }
  }
  return candidates;
}

/// On zigzag shards, tiles mix each document's queries and keys, which takes masked calls.
bool tiles_interleave_documents(const Workload& workload) {
  return workload.mask.document_ends().size() > 1;
}

void resolve_place(const Workload& workload, Options& options) {
  const GridShape grid = options.shape("grid");
  const bool one_column = has_one_column(options);
  const GridShape best_tile = placed_grids(workload, options.count("ulysses"), {grid}).front().tile;
  const bool untiled = one_column || workload.has_cache() ||
                       (options.is("layout", "zigzag") && tiles_interleave_documents(workload));
  options.set_default("place", to_string(untiled ? GridShape{} : best_tile));
  if (options.is("place", "ulysses-first")) options.set("place", "1x1");
  if (options.is("place", "grid-first")) options.set("place", to_string(grid));
  const GridShape tile = options.shape("place");
  if (grid.rows % tile.rows != 0 || grid.columns % tile.columns != 0) {
    throw Infeasible(
        fmt::format("place={} does not tile grid={}", to_string(tile), to_string(grid)));
  }
  if (workload.has_cache()) return require_cache_placement(options);
  if (one_column && (grid.columns > 1 || (tile.rows > 1 && tile.rows < grid.rows))) {
    throw Infeasible(
        fmt::format("layout={} needs a grid of one column, placed whole or "
                    "1x1; found grid={}:place={}",
                    options.text("layout"), to_string(grid), to_string(tile)));
  }
}

/// All of them for few ranks. Else the best by traffic out of the node, and the best by all
/// traffic.
std::vector<PlacedGrid> promising_grids(const Workload& workload, int members) {
  constexpr int kMostRanksSearchedWhole = 16;
  constexpr std::size_t kBestKept = 4;
  std::vector<PlacedGrid> placed =
      placed_grids(workload, members, grids_of(workload.ranks / members));
  if (workload.ranks <= kMostRanksSearchedWhole || placed.size() <= kBestKept) return placed;
  placed.resize(kBestKept);
  for (const GridShape grid :
       {cheapest_grid_behind(workload, members), GridShape{workload.ranks / members, 1}}) {
    placed.push_back(placed_grids(workload, members, {grid}).front());
  }
  return placed;
}

}  // namespace

std::vector<OptionInfo> attn2d_plus_options() {
  return {ulysses_option(),
          grid_option(),
          {.name = "place",
           .form = OptionInfo::Form::kShape,
           .choices = {"ulysses-first", "grid-first"},
           .help = "the tile of the grid that neighbouring ranks hold; collectives run across "
                   "tiles and within them (default: least traffic out of a node; for "
                   "zigzag shards of a pack, 1x1)"},
          head_chunk_option(),
          {.name = "overlap",
           .choices = {"yes", "no"},
           .help = "whether the grid's collectives run during kernels"},
          {.name = "layout",
           .choices = {"cyclic", "contiguous", "ring", "zigzag"},
           .help = "zigzag puts any grid on Megatron-LM's shards. For one column: contiguous "
                   "shards receive only the keys that they see (the "
                   "default where a window or short documents make that cheaper); ring passes K/V "
                   "round, as usp does, or with a cache and one row, queries",
           .always_printed = true},
          inner_ring_option(),
          balance_option(),
          pipe_option()};
}

void resolve_attn2d_plus(const Workload& workload, Options& options) {
  if (options.has("ulysses")) require_head_axis(workload, options.count("ulysses"));
  if (options.has("grid") && !options.has("ulysses") &&
      workload.ranks % options.shape("grid").size() != 0) {
    require_grid_of(options.shape("grid"), workload.ranks);
  }
  options.set_default("layout", contiguous_is_cheaper(workload, options) ? "contiguous" : "cyclic");
  const bool one_column = has_one_column(options);

  const int members = head_axis_for(workload, options, traffic_of_layout(options));
  require_head_axis(workload, members);
  resolve_pipe(workload, options, members);
  options.set("ulysses", std::to_string(members));
  options.set_default("grid", to_string(one_column ? GridShape{workload.ranks / members, 1}
                                                   : cheapest_grid_behind(workload, members)));
  require_grid_of(options.shape("grid"), workload.ranks / members);
  resolve_place(workload, options);

  const bool ring = options.is("layout", "ring");
  if (ring ? options.has("head-chunk") || (options.has("overlap") && options.is("overlap", "no"))
           : options.has("inner")) {
    throw Infeasible("layout=ring always overlaps and has no head-chunk; only it has inner");
  }
  if (!ring && !options.is("layout", "zigzag") && options.has("balance") &&
      options.is("balance", "sequence")) {
    throw Infeasible("balance is an option of layout=ring and layout=zigzag");
  }
  if (ring) {
    resolve_inner_ring(options, options.shape("grid").rows);
    return;
  }
  constexpr int kChunks = 4;  // exposes a quarter of the traffic, and keeps kernels large
  const bool little_to_hide = members == workload.ranks || options.is("layout", "contiguous");
  const int chunks = little_to_hide ? 1 : kChunks;
  options.set_default("head-chunk", std::to_string(head_chunk_size(head_load(workload, members),
                                                                   workload.group_size(), chunks)));
}

std::vector<Options> attn2d_plus_candidates(const Workload& workload) {
  if (workload.has_cache()) return cache_candidates(workload);
  std::vector<Options> candidates;
  for (const int members : head_axis_sizes(workload)) {
    const auto add = [&](PlacedGrid placed, const char* layout) {
      candidates.push_back({{"ulysses", std::to_string(members)},
                            {"grid", to_string(placed.grid)},
                            {"place", to_string(placed.tile)},
                            {"layout", layout}});
    };
    const std::vector<PlacedGrid> grids = promising_grids(workload, members);
    for (const PlacedGrid placed : grids) add(placed, "cyclic");
    add(grids.front(), "cyclic");  // in one chunk too, as small kernels can mask a good grid
    candidates.back().set("head-chunk", std::to_string(head_load(workload, members).heads));
    // The same traffic as cyclic, on Megatron-LM's shards and in few calls of a stock kernel.
    if (workload.ranks <= kMostRanksTriedOnZigzag) {
      const GridShape cheapest = cheapest_grid_behind(workload, members);
      for (const PlacedGrid placed :
           {grids.front(), placed_grids(workload, members, {cheapest}).front()}) {
        add(placed, "zigzag");
        if (tiles_interleave_documents(workload)) add({placed.grid, {1, 1}}, "zigzag");
      }
    }
    const GridShape column{workload.ranks / members, 1};
    if (mask_reach(workload) < workload.seq && members < workload.ranks) {
      add({column, {1, 1}}, "contiguous");
    }
    const auto add_rings = [&](GridShape tile, int members_per_node) {
      for (const int inner : inner_ring_sizes(column.rows, members_per_node)) {
        add({column, tile}, "ring");
        candidates.back().set("inner", std::to_string(inner));
      }
    };
    if (column.rows > 1) add_rings({1, 1}, workload.ranks_per_node / members);
    if (column.rows > 1 && members > 1) add_rings(column, workload.ranks_per_node);
  }
  return candidates;
}

std::vector<Options> attn2d_plus_refinements(const Workload& workload, const Options& setting) {
  std::vector<Options> refinements = pipe_refinements(workload, setting, setting.count("ulysses"));
  if (setting.shape("grid").size() == 1 || setting.is("layout", "ring")) return refinements;
  const HeadLoad load = head_load(workload, setting.count("ulysses"));
  const std::size_t one_chunk = refinements.size();
  for (const int size : head_chunk_sizes(load, workload.group_size())) {
    refinements.push_back(setting);
    refinements.back().set("head-chunk", std::to_string(size));
  }
  refinements.push_back(Options(refinements[one_chunk]));  // where there is nothing to overlap
  refinements.back().set("overlap", "no");
  return refinements;
}

}  // namespace attn2d
