#pragma once

#include "attn2d/schedule/recurrent/layer.hpp"

namespace attn2d {

/// What rounding in fp64 explains.
inline constexpr double kScanTolerance = 1e-10;

/// Plays all ranks' forward passes of a recurrent layer on random numbers, token by token in fp64,
/// and returns the norm of the difference from one process's outputs, as a share of theirs.
/// Throws InputError for a layer that is too large for so plain a scan.
double scan_error(const recurrent::Layer& layer);

}  // namespace attn2d
