#pragma once

#include <cmath>

#include "attn2d/schedule/program/workload.hpp"

namespace attn2d {

/// The largest error that rounding explains on inputs of mean 0 and variance 1, as a share of a
/// result's largest true value.
inline double tolerance_of(const Workload& workload) {
  if (workload.type == DataType::kFp32) return 1e-4;
  const double rounding = workload.type == DataType::kBf16 ? 0x1p-8 : 0x1p-11;
  // A few roundings in the kernels, and one at each hop of a partial result, which add as noise.
  return rounding * (6 + std::sqrt(workload.ranks));
}

}  // namespace attn2d
