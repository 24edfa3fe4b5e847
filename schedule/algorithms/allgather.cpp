// Llama 3's context parallelism: zigzag shards, and K/V all-gathered a few heads at a time. The
// backward pass gathers them again and reduce-scatters their gradients.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/gathered_attention.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

namespace attn2d {
namespace {

void build_allgather(ProgramBuilder& b, const Options& options) {
  const int ranks = b.workload().ranks;
  const Team everyone = Zigzag(b, options, ranks).team({0, 1, ranks});
  const Inputs home = b.own(b.with_all_heads(everyone.share_of(b.rank())));
  GatheredAttention attention(b, {.column = {everyone},
                                  .head_chunk = options.count("head-chunk"),
                                  .load = head_load(b.workload(), 1)});

  const Block result = attention.forward(home.q, home.kv);
  b.output(result);
  if (!b.begin_backward()) return;
  b.output(attention.backward(b.with_delta(home.q + result + home.d_o)));
}

/// Only K/V travel, so a chunk of less than one kv head would gain nothing. A latent is gathered
/// once, and chunks bound the keys that are expanded at a time.
int heads_per_kv_head(const Workload& workload) { return workload.heads / workload.kv_heads; }

void resolve_allgather(const Workload& workload, Options& options) {
  constexpr int kChunks = 8;
  const int size = divide_up(workload.kv_heads, kChunks) * heads_per_kv_head(workload);
  options.set_default("head-chunk", std::to_string(size));
}

std::vector<Options> allgather_candidates(const Workload& workload) {
  std::vector<Options> candidates;
  for (const int size : head_chunk_sizes(head_load(workload, 1), workload.group_size())) {
    if (size < heads_per_kv_head(workload)) continue;
    candidates.push_back({{"head-chunk", std::to_string(size)}});
  }
  return candidates;
}

}  // namespace

Algorithm allgather() {
  return {.name = "allgather",
          .summary = "Llama 3's: all-gather K/V a few heads at a time",
          .options = {head_chunk_option(), balance_option()},
          .resolve = resolve_allgather,
          .build = build_allgather,
          .candidates = allgather_candidates};
}

}  // namespace attn2d
