#pragma once

#include <vector>

#include "attn2d/sim/step/layout.hpp"
#include "attn2d/topologies/topology.hpp"

// The settings that a step's options leave open, simplest first, which wins a tie.
namespace attn2d {

/// Those that change what parts cost: types, overlaps and the experts' layout. Throws InputError
/// for options that the model or the GPU cannot take, and Infeasible where the algorithm cannot.
std::vector<Setting> part_settings(const Layout& layout, const StepOptions& options,
                                   const GpuSpec& gpu);

/// Each mix of tiling and offloading.
std::vector<Setting> memory_savers(const Setting& setting, const Layout& layout,
                                   const StepOptions& options);

/// Throws InputError for more chunks than layers.
std::vector<int> virtual_stage_counts(const Layout& layout, const StepOptions& options);
std::vector<Zero> zero_stages(const Layout& layout, const StepOptions& options);
std::vector<bool> attention_keeping(const Layout& layout, const StepOptions& options);
/// The last keeps the least.
std::vector<Setting> recomputations(const Setting& setting, const Layout& layout,
                                    const StepOptions& options);

}  // namespace attn2d
