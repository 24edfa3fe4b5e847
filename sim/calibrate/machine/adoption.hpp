#pragma once

#include <optional>
#include <string>

#include "attn2d/sim/calibrate/calibration.hpp"

// What a calibration takes from measurements without a fit.
namespace attn2d {

/// The key in Measurements::by_kernels of the kernels that replace the base's, or nothing.
std::optional<std::string> choose_kernels(const Topology& base, const Measurements& measurements,
                                          const CalibrationOptions& options);

/// Of any GEMM or attention kernel; 0 if there is none.
double fastest_flops_per_s(const Measurements& measurements);

/// Takes over the device, makes room for every rank that was measured, and notes the wires' rates.
void adopt_machine(const Measurements& measurements, Calibration& calibration);

}  // namespace attn2d
