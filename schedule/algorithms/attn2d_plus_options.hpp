#pragma once

#include <vector>

#include "attn2d/schedule/registry.hpp"

// The options of attn2d-plus: what they are, their defaults, and the settings worth a search.
namespace attn2d {

std::vector<OptionInfo> attn2d_plus_options();
void resolve_attn2d_plus(const Workload& workload, Options& options);
std::vector<Options> attn2d_plus_candidates(const Workload& workload);
std::vector<Options> attn2d_plus_refinements(const Workload& workload, const Options& setting);

}  // namespace attn2d
