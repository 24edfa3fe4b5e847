#pragma once

#include "attn2d/schedule/builder.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// Queries stay, and K/V blocks go round a team while kernels run.
///
/// With `inner` above 1 it is LoongTrain's double ring: blocks circle inner rings of that many
/// members, while each member's first block goes on to the next inner ring on the side stream.
class RingAttention {
 public:
  RingAttention(ProgramBuilder& builder, Team team, const Options& options, int inner = 1);

  /// {Q} x {K, V} -> {O, LSE}, in the input type.
  Block forward(const Block& q, const Block& kv);
  /// {Q, dO, LSE, delta} -> {dQ, dK, dV}, not yet converted to the input type.
  Block backward(const Block& queries);

 private:
  ProgramBuilder& builder_;
  Team team_;
  int inner_;
  bool trailing_hop_;
  Block backward_start_;
};

OptionInfo trailing_hop_option();

}  // namespace attn2d
