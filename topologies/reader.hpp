#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

std::vector<std::string> topology_preset_names();

/// A preset by name, or a TOML file. Throws InputError.
Topology load_topology(const std::string& name_or_path);

/// `source` names the text in messages, and the topology unless it names itself.
Topology parse_topology(std::string_view text, const std::string& source);

}  // namespace attn2d
