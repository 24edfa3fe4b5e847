#pragma once

#include "attn2d/sim/calibrate/calibration.hpp"

// The GPU that logs and records name.
namespace attn2d {

/// Its usual cluster, for a calibration that is given no base. Throws InputError if there is none.
Topology base_for_named_gpu(const Measurements& measurements);

/// Puts it in place of the topology's GPU, as far as the two differ.
void adopt_named_gpu(const Measurements& measurements, Calibration& calibration);

}  // namespace attn2d
