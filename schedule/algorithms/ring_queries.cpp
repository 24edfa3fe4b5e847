// Pass-Q (Yang et al., arXiv 2411.01783): the cache stays, and the queries go round a ring.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/cache_layout.hpp"
#include "attn2d/schedule/algorithms/parts/query_ring.hpp"

namespace attn2d {
namespace {

void build_ring_queries(ProgramBuilder& b, const Options& /*options*/) {
  const CacheLayout layout(b);
  const Inputs home = layout.own(b);
  b.output(attend_on_query_ring(b, layout.queries({0, 1, b.workload().ranks}), home.q, home.kv));
}

void resolve_ring_queries(const Workload& workload, Options& /*options*/) {
  require_query_ring(workload.ranks);
}

}  // namespace

Algorithm ring_queries() {
  return {.name = "ring-queries",
          .summary = "Meta's pass-Q, for inference: keys stay, and queries go round a ring",
          .resolve = resolve_ring_queries,
          .build = build_ring_queries,
          .takes_cache = true,
          .trains = false};
}

}  // namespace attn2d
