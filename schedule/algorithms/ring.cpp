// Ring Attention (Liu et al.), in three layouts of the tokens.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/cache_layout.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"
#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

namespace attn2d {
namespace {

void build_ring(ProgramBuilder& b, const Options& options, const Team& everyone) {
  const Inputs home = b.own(b.with_all_heads(everyone.share_of(b.rank())));
  RingAttention attention(b, everyone, options.is("trailing-hop", "yes"));

  const Block result = attention.forward(home.q, home.kv);
  b.output(result);
  if (!b.begin_backward()) return;
  b.output(attention.backward(b.with_delta(home.q + result + home.d_o)));
}

/// Meta's pass-KV.
void build_ring_on_cache(ProgramBuilder& b) {
  const CacheLayout layout(b);
  const Inputs home = layout.own(b);
  b.output(
      RingAttention(b, layout.keys({0, 1, b.workload().ranks}), false).forward(home.q, home.kv));
}

Algorithm ring_with(const char* name, const char* summary, TokenLayout layout) {
  return {
      .name = name,
      .summary = summary,
      .options = {trailing_hop_option()},
      .build = [layout](ProgramBuilder& b, const Options& options) {
        build_ring(b, options, sequence_team({0, 1, b.workload().ranks}, b.workload().seq, layout));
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
  return {.name = "ring-zigzag",
          .summary =
              "Transformer Engine's balanced ring, and with a cache Meta's pass-KV; the baseline",
          .options = {trailing_hop_option(), balance_option()},
          .build =
              [](ProgramBuilder& b, const Options& options) {
                if (b.workload().has_cache()) return build_ring_on_cache(b);
                const int ranks = b.workload().ranks;
                build_ring(b, options, Zigzag(b, options, ranks).team({0, 1, ranks}));
              },
          .takes_cache = true};
}

}  // namespace attn2d
