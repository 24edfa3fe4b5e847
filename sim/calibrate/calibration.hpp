#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "attn2d/sim/calibrate/measurements.hpp"
#include "attn2d/sim/calibrate/robust_fit.hpp"
#include "attn2d/topologies/fields.hpp"
#include "attn2d/topologies/provenance.hpp"

namespace attn2d {

struct FittedParameter {
  std::string key;
  Unit unit = Unit::kRatio;
  double base = 0;
  Estimate estimate;
};

struct Residual {
  std::string group, detail;
  double measured_s = 0;
  double predicted_s = 0;
  TopologyParts parts;  ///< those that were fitted to it

  double error() const { return predicted_s / measured_s - 1; }
};

struct Calibration {
  Topology topology;
  std::vector<FittedParameter> parameters;  ///< also those that nothing measured
  std::vector<Residual> residuals;
  TopologyParts only_small_sizes;  ///< links whose rate no message was large enough to show
  std::vector<std::string> notes;  ///< on what was taken from the measurements without a fit
  std::vector<std::string> warnings;
  std::vector<std::string> failures;  ///< why a part is not to be used, with the likely cause

  /// kUndetermined also for a key that no fit had.
  Finding finding(std::string_view key) const;
};

struct CalibrationOptions {
  /// Replace the base's kernels even with ones that training does not run, such as attn2drun's.
  bool take_kernels = false;
  /// Then its links were measured, if at all, on another cluster.
  bool base_is_preset = false;
  /// It is only the usual cluster of the GPU, so its network's wire bounds nothing.
  bool base_is_guess = false;
};

/// Fits one part after another: memory, GEMMs, attention, a node's links, the network, overlap.
/// Whole runs come last, and fit only the main rates that nothing else determined.
Calibration calibrate(const Topology& base, const Measurements& measurements,
                      const CalibrationOptions& options = {});

/// The topology file, with each fitted number's finding in its comment.
std::string to_toml(const Calibration& calibration);

const char* name_of(Finding finding);

}  // namespace attn2d
