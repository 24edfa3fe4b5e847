#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {

OptionInfo grid_option() {
  return {
      .name = "grid",
      .form = OptionInfo::Form::kShape,
      .help = "R rows of C ranks: a row shares queries, a column keys (default: least traffic)"};
}

std::vector<GridShape> grids_of(int ranks) {
  std::vector<GridShape> grids;
  for (const int columns : divisors_of(ranks)) grids.push_back({ranks / columns, columns});
  return grids;
}

GridShape cheapest_grid(int ranks, const std::function<double(GridShape)>& traffic) {
  const std::vector<GridShape> grids = grids_of(ranks);
  return *std::min_element(grids.begin(), grids.end(), [&](GridShape left, GridShape right) {
    return traffic(left) < traffic(right);
  });
}

void require_grid_of(GridShape grid, int ranks) {
  if (grid.size() != ranks) {
    throw Infeasible(fmt::format("grid={} has {} ranks, but {} are to be placed", to_string(grid),
                                 grid.size(), ranks));
  }
}

}  // namespace attn2d
