// DeepSpeed-Ulysses (Jacobs et al.): from token shards to head shards, and back.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/schedule/algorithms/parts/local_attention.hpp"

namespace attn2d {
namespace {

void build_ulysses(ProgramBuilder& b, const Options& /*options*/) {
  LocalAttention attention(b);
  HeadAxis(b, {0, 1, b.workload().ranks}, TokenSet::range({0, b.workload().seq})).run(attention);
}

}  // namespace

Algorithm ulysses() {
  return {.name = "ulysses",
          .summary = "All-to-all from token shards to head shards and back",
          .resolve = [](const Workload& workload,
                        Options&) { require_head_axis(workload, workload.ranks); },
          .build = build_ulysses};
}

}  // namespace attn2d
