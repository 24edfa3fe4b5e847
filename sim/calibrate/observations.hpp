#pragma once

#include <functional>
#include <string>
#include <vector>

#include "attn2d/sim/calibrate/measurements.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// One measured time, and how the model predicts it.
struct Observation {
  std::string group;   ///< as in "all-gather, 10 nodes of 8"
  std::string detail;  ///< what sets it apart within its group
  double measured_s = 0;
  std::function<double(const Topology&)> predict_s;
};
using Observations = std::vector<Observation>;

/// Measurements by the part of a topology that they speak of.
struct ObservationSets {
  Observations memory, gemms, kernels, node_links, network_links, overlaps, runs;
};

/// Predictions hold for topologies with the same attention.tile as `topology`.
ObservationSets observe(const Measurements& measurements, const Topology& topology);

}  // namespace attn2d
