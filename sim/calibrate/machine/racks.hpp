#pragma once

#include "attn2d/sim/calibrate/calibration.hpp"

// A rack is one NVLink domain over many hosts, its trays. To a topology it is one node, whereas
// logs, records and nvidia-smi speak of hosts.
namespace attn2d {

bool is_tray_of(const NodeShape& host, const NodeSpec& node);

/// With racks for `nodes` wherever NVLink joined the hosts, if the topology has racks.
Measurements counted_in_racks(Measurements measurements, Calibration& calibration);

}  // namespace attn2d
