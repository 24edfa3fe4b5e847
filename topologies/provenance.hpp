#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

// How far each part of a topology can be trusted.
namespace attn2d {

inline constexpr std::array kTopologyParts = {TopologyPart::kKernels, TopologyPart::kNode,
                                              TopologyPart::kNetwork};
using TopologyParts = std::vector<TopologyPart>;

/// "kernels", "node" or "network".
const char* name_of(TopologyPart part);

/// Of a dotted key, such as "gpu.peak".
TopologyPart part_of_key(std::string_view key);

/// The links that a job of this shape crosses, and with parts_in_use() the kernels as well.
TopologyParts links_in_use(int nodes, int gpus_per_node);
TopologyParts parts_in_use(int nodes, int gpus_per_node);

Provenance provenance_of(const Topology& topology, TopologyPart part);
void set_provenance(Topology& topology, TopologyPart part, Provenance provenance);

/// That of the part which is least to be trusted.
Provenance weakest_provenance(const Topology& topology, const TopologyParts& parts);

/// What results on these parts rest on, for a report's assumptions.
std::string provenance_sentence(const Topology& topology, const TopologyParts& parts);

/// Reasons to distrust results on these parts, for a report's warnings.
std::vector<std::string> provenance_warnings(const Topology& topology, const TopologyParts& parts);

}  // namespace attn2d
