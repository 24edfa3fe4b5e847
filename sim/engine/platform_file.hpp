#pragma once

#include <string>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// Routes are tabulated between all pairs of hosts.
inline constexpr int kMaxPlatformHosts = 1024;
inline constexpr int kMaxPlatformLinks = 1 << 18;

/// What --topology takes: a preset, a TOML file, or a SimGrid platform file ending in .xml, each of
/// whose hosts is one GPU. Also reads the platform that a TOML file names. Throws InputError.
Topology load_cluster(const std::string& name_or_path);

}  // namespace attn2d
