#pragma once

#include <functional>
#include <vector>

#include "attn2d/schedule/registry.hpp"

namespace attn2d {

OptionInfo grid_option();

/// Every grid of this many ranks, with the fewest columns first.
std::vector<GridShape> grids_of(int ranks);
/// Of equal grids, the one with fewer columns: row statistics then travel less.
GridShape cheapest_grid(int ranks, const std::function<double(GridShape)>& traffic);
/// Throws Infeasible unless the grid has exactly this many ranks.
void require_grid_of(GridShape grid, int ranks);

}  // namespace attn2d
