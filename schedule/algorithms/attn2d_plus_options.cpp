#include "attn2d/schedule/algorithms/attn2d_plus_options.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>

#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"
#include "attn2d/schedule/algorithms/parts/head_chunks.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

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

/// The head axis that the options fix, or else the cheapest.
int head_axis_for(const Workload& workload, const Options& options, LayoutTraffic traffic) {
  if (options.has("ulysses")) return options.count("ulysses");
  if (options.has("grid")) return std::max(1, workload.ranks / options.shape("grid").size());
  return cheapest_head_axis(workload, [&](int members) { return traffic(workload, members); });
}

bool contiguous_is_cheaper(const Workload& workload, const Options& options) {
  if (!contiguous_is_balanced(workload)) return false;
  if (options.has("grid") && options.shape("grid").columns > 1) return false;
  if (options.has("place") && !options.is("place", "1x1")) return false;
  const auto least = [&](LayoutTraffic traffic) {
    return traffic(workload, head_axis_for(workload, options, traffic));
  };
  return least(contiguous_traffic) < least(cyclic_traffic);
}

/// The tiles of the grid that fit a node, with the least traffic out of the node first.
std::vector<GridShape> node_tiles(const Workload& workload, int members, GridShape grid) {
  std::vector<GridShape> tiles;
  for (const int size : divisors_of(workload.ranks_per_node)) {
    for (const GridShape tile : grids_of(size)) {
      if (grid.rows % tile.rows == 0 && grid.columns % tile.columns == 0) tiles.push_back(tile);
    }
  }
  const AxisTraffic traffic = axis_traffic(workload, members);
  const auto leaving = [&](GridShape tile) {
    const int members_near = std::gcd(members, workload.ranks_per_node / tile.size());
    AxisTraffic remote = traffic;
    remote.all_to_alls *= static_cast<double>(members - members_near) / std::max(1, members - 1);
    return remote.total({grid.rows / tile.rows, grid.columns / tile.columns});
  };
  std::stable_sort(tiles.begin(), tiles.end(),
                   [&](GridShape left, GridShape right) { return leaving(left) < leaving(right); });
  return tiles;
}

void resolve_place(const Workload& workload, Options& options) {
  const GridShape grid = options.shape("grid");
  const bool contiguous = options.is("layout", "contiguous");
  options.set_default(
      "place",
      contiguous ? "1x1" : to_string(node_tiles(workload, options.count("ulysses"), grid)[0]));
  if (options.is("place", "ulysses-first")) options.set("place", "1x1");
  if (options.is("place", "grid-first")) options.set("place", to_string(grid));
  const GridShape tile = options.shape("place");
  if (grid.rows % tile.rows != 0 || grid.columns % tile.columns != 0) {
    throw Infeasible(
        fmt::format("place={} does not tile grid={}", to_string(tile), to_string(grid)));
  }
  if (contiguous && (grid.columns > 1 || (tile.rows > 1 && tile.rows < grid.rows))) {
    throw Infeasible(
        fmt::format("layout=contiguous needs a grid of one column, placed whole or "
                    "1x1; found grid={}:place={}",
                    to_string(grid), to_string(tile)));
  }
}

void add_chunkings(std::vector<Options>& candidates, const Workload& workload, Options options) {
  const HeadLoad load = head_load(workload, options.count("ulysses"));
  for (const int size : head_chunk_sizes(load, workload.group_size())) {
    options.set("head-chunk", std::to_string(size));
    candidates.push_back(options);
    if (options.shape("grid").size() == 1) break;  // nothing travels that chunks could hide
  }
}

}  // namespace

std::vector<OptionInfo> attn2d_plus_options() {
  return {ulysses_option(),
          grid_option(),
          {.name = "place",
           .form = OptionInfo::Form::kShape,
           .choices = {"ulysses-first", "grid-first"},
           .help = "the tile of the grid that neighbouring ranks hold; collectives run across "
                   "tiles and within them (default: least traffic out of a node)"},
          head_chunk_option(),
          {.name = "overlap",
           .choices = {"yes", "no"},
           .help = "whether the grid's collectives run during kernels"},
          {.name = "layout",
           .choices = {"cyclic", "contiguous"},
           .help = "contiguous shards receive only the keys that they see (default: where a "
                   "window or short documents make that cheaper)",
           .always_printed = true}};
}

void resolve_attn2d_plus(const Workload& workload, Options& options) {
  if (options.has("ulysses")) require_head_axis(workload, options.count("ulysses"));
  if (options.has("grid") && !options.has("ulysses") &&
      workload.ranks % options.shape("grid").size() != 0) {
    require_grid_of(options.shape("grid"), workload.ranks);
  }
  options.set_default("layout", contiguous_is_cheaper(workload, options) ? "contiguous" : "cyclic");
  const bool contiguous = options.is("layout", "contiguous");

  const int members =
      head_axis_for(workload, options, contiguous ? contiguous_traffic : cyclic_traffic);
  require_head_axis(workload, members);
  options.set("ulysses", std::to_string(members));
  options.set_default("grid", to_string(contiguous ? GridShape{workload.ranks / members, 1}
                                                   : cheapest_grid_behind(workload, members)));
  require_grid_of(options.shape("grid"), workload.ranks / members);
  resolve_place(workload, options);

  constexpr int kChunks = 4;  // exposes a quarter of the traffic, and keeps kernels large
  const int chunks = members == workload.ranks ? 1 : kChunks;
  options.set_default("head-chunk", std::to_string(head_chunk_size(head_load(workload, members),
                                                                   workload.group_size(), chunks)));
}

std::vector<Options> attn2d_plus_candidates(const Workload& workload) {
  std::vector<Options> candidates;
  for (const int members : head_axis_sizes(workload)) {
    const auto add = [&](GridShape grid, GridShape tile, const char* layout) {
      add_chunkings(candidates, workload,
                    {{"ulysses", std::to_string(members)},
                     {"grid", to_string(grid)},
                     {"place", to_string(tile)},
                     {"layout", layout}});
    };
    for (const GridShape grid : grids_of(workload.ranks / members)) {
      for (const GridShape tile : node_tiles(workload, members, grid)) add(grid, tile, "cyclic");
    }
    if (mask_reach(workload) < workload.seq && members < workload.ranks) {
      add({workload.ranks / members, 1}, {1, 1}, "contiguous");
    }
  }
  return candidates;
}

}  // namespace attn2d
