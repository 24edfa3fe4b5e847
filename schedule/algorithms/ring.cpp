// Ring Attention (Liu et al.), in three layouts of the tokens.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"

namespace attn2d {
namespace {

void build_ring(ProgramBuilder& b, const Options& options, TokenLayout layout) {
  const Team everyone = sequence_team({0, 1, b.workload().ranks}, b.workload().seq, layout);
  const Inputs home = b.own(b.with_all_heads(everyone.share_of(b.rank())));
  RingAttention attention(b, everyone, options.is("trailing-hop", "yes"));

  const Block result = attention.forward(home.q, home.kv);
  b.output(result);
  if (!b.begin_backward()) return;
  b.output(attention.backward(b.with_delta(home.q + result + home.d_o)));
}

Algorithm ring_with(const char* name, const char* summary, TokenLayout layout) {
  return {.name = name,
          .summary = summary,
          .options = {trailing_hop_option()},
          .build = [layout](ProgramBuilder& b, const Options& options) {
            build_ring(b, options, layout);
          }};
}

}  // namespace

Algorithm ring() {
  return ring_with("ring", "Ring Attention with contiguous shards; unbalanced when causal",
                   contiguous_share);
}

Algorithm ring_striped() {
  return ring_with("ring-striped", "Ring Attention with cyclic shards", cyclic_share);
}

Algorithm ring_zigzag() {
  return ring_with("ring-zigzag", "Transformer Engine's balanced ring; the baseline", zigzag_share);
}

}  // namespace attn2d
