// DeepSpeed-Ulysses (Jacobs et al.): from token shards to head shards, and back.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/schedule/algorithms/parts/local_attention.hpp"

namespace attn2d {
namespace {

void build_ulysses(ProgramBuilder& b, const Options& options) {
  HeadAxis(b, {0, 1, b.workload().ranks}, TokenSet::range({0, b.workload().seq}))
      .run_in_chunks(options, [&](HeadLoad) { return LocalAttention(b); });
}

void resolve_ulysses(const Workload& workload, Options& options) {
  require_head_axis(workload, workload.ranks);
  resolve_pipe(workload, options, workload.ranks);
}

}  // namespace

Algorithm ulysses() {
  return {.name = "ulysses",
          .summary = "All-to-all from token shards to head shards and back",
          .options = {pipe_option()},
          .resolve = resolve_ulysses,
          .build = build_ulysses,
          .candidates = [](const Workload& workload) {
            return pipe_refinements(workload, {}, workload.ranks);
          }};
}

}  // namespace attn2d
