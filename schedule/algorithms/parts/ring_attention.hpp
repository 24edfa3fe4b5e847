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
  RingAttention(ProgramBuilder& builder, Team team, bool trailing_hop, int inner = 1);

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
OptionInfo inner_ring_option();
/// Sets `inner` to 1 if it is left out, and throws Infeasible unless it divides the ring.
void resolve_inner_ring(Options& options, int ring_size);
/// The sizes of inner rings that are worth a search, 1 first.
std::vector<int> inner_ring_sizes(int ring_size, int members_per_node);

}  // namespace attn2d
