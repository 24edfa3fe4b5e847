#pragma once

#include <optional>
#include <string>

#include "attn2d/topologies/topology.hpp"

// What a GPU's name says, as in "NVIDIA A100-SXM4-40GB". gpus.toml lists the known ones.
namespace attn2d {

/// "a100" for that one; empty for a name with no model's number, such as "GPU".
std::string gpu_model(const std::string& name);

std::optional<double> memory_bytes_in_name(const std::string& name);

/// Whether it has more GPUs than any host does, and so is one NVLink domain over many hosts.
inline bool is_rack(const NodeSpec& node) { return node.gpus > kMostGpusInHost; }

/// The usual cluster of a known GPU, named after the preset that it starts from.
std::optional<Topology> usual_cluster_of(const std::string& name);

}  // namespace attn2d
