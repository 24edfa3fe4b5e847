#pragma once

#include "attn2d/schedule/recurrent/layer.hpp"
#include "attn2d/topologies/topology.hpp"

// The kernels of recurrent layers. Their form is assumed, and not set beside a measurement.
namespace attn2d {

/// Tokens that a kernel takes at a time: flash-linear-attention's default.
inline constexpr int kScanChunk = 64;

/// For each token and channel, which writes its state, reads it, and attends to its chunk.
constexpr int scan_multiply_adds(int state) { return state > 0 ? 2 * state + kScanChunk : 0; }

/// What splitting adds to the busiest rank's forward pass, over scanning its shard in one call.
struct ExtraScan {
  double seconds = 0;
  double issue_s = 0;   ///< of the host
  double elements = 0;  ///< of values, and as many of outputs
};
ExtraScan extra_scan(const Topology& topology, const recurrent::Layer& layer);

}  // namespace attn2d
