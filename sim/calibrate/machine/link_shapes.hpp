#pragma once

#include <vector>

#include "attn2d/sim/calibrate/calibration.hpp"

// What a fit cannot find by turning numbers: the shape of a node, and whether NCCL tunes itself.
namespace attn2d {

/// Gives the topology a node of so many `gpus`, made of hosts of this shape. Links that the base
/// lacks get assumed rates.
void adopt_node_shape(const NodeShape& shape, int gpus, Calibration& calibration);

/// The topology, and then its other forms that the measurements of this part might favour.
std::vector<Topology> link_shapes(const Topology& topology, TopologyPart part,
                                  const Measurements& measurements);

}  // namespace attn2d
