#pragma once

#include <cstdint>
#include <functional>
#include <vector>

namespace attn2d {

/// A positive number that is searched on a log scale.
struct Unknown {
  /// What it stays where the data say nothing. 0 and infinity switch a term off.
  double base = 0;
  /// A second place to start from, for data that are far from the base.
  double neutral = 0;
  double least = 0;  ///< above 0
  double most = 0;
};

enum class Finding : std::uint8_t {
  kDetermined,
  kLoose,  ///< the data rule out the base, but allow a wide range of other values
  kUndetermined,
};

struct Estimate {
  double value = 0;
  Finding finding = Finding::kUndetermined;
  double relative_error = 0;  ///< one standard error, where it is determined
};

/// log(predicted / measured) of each measurement, for these values of the unknowns.
using LogResiduals = std::function<std::vector<double>(const std::vector<double>& values)>;

/// Minimises a loss that grows only linearly past 3%, so that outliers pull little. Where two
/// unknowns explain the data equally well, the earlier one is used.
std::vector<Estimate> robust_fit(const std::vector<Unknown>& unknowns,
                                 const LogResiduals& residuals);

}  // namespace attn2d
