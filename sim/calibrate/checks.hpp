#pragma once

#include "attn2d/sim/calibrate/calibration.hpp"

// Whether a calibration deserves its name.
namespace attn2d {

/// Before the fit: a measurement that beats a wire or the GPU's peak is a failure of its part. The
/// part is labelled as poorly fitted, and its wires' rates are dropped, so that the fit is free.
void check_against_hardware(const Measurements& measurements, Calibration& calibration);

/// After the fit: labels each part, and adds warnings and failures.
void award_provenance(const Topology& base, const Measurements& measurements,
                      const CalibrationOptions& options, Calibration& calibration);

}  // namespace attn2d
