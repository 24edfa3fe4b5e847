#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

// Attention kernels by name.
namespace attn2d {

/// Those that the topology has figures for, the default first.
std::vector<std::string> kernel_names(const Topology& topology);

/// Moves the default kernels among the others, if they have one of kKernelFamilyNames.
void keep_default_kernels(Topology& topology);

/// Makes these kernels the default. Throws InputError unless they are among kernel_names().
void use_kernels(Topology& topology, std::string_view name);

/// The figures of these kernels, unless they are the default ones or the topology has none.
const KernelFamily* other_kernels_named(const Topology& topology, std::string_view name);

/// From fused calls to stock ones, it also turns to the kernels that attn2d.torch prefers.
void use_calls(Topology& topology, AttentionCalls calls);

}  // namespace attn2d
