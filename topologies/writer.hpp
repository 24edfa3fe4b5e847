#pragma once

#include <map>
#include <string>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// A file that stands alone and that parse_topology reads back. Numbers at their defaults are left
/// out. `remarks` are added to the comments of the keys that they name.
std::string to_toml(Topology topology, const std::map<std::string, std::string>& remarks = {});

}  // namespace attn2d
