#pragma once

#include <string>

#include "attn2d/schedule/program.hpp"
#include "attn2d/topologies/topology.hpp"

// A schedule for other simulators: the tasks of tasks.hpp, with kernel times from the topology.
// Each function says what it wrote, and throws InputError past the limits of check_export_size.
namespace attn2d {

/// One text file, for LogGOPSim.
std::string export_goal(const Schedule& schedule, const Topology& topology,
                        const std::string& path);

/// PREFIX.RANK.et for each rank, for ASTRA-sim. A folder stands for the prefix FOLDER/schedule.
std::string export_chakra(const Schedule& schedule, const Topology& topology,
                          const std::string& prefix);

}  // namespace attn2d
