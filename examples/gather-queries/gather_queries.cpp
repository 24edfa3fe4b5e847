#include "gather_queries.hpp"

#include <attn2d/schedule/algorithms/parts/layouts.hpp>
#include <attn2d/schedule/builder.hpp>

namespace {

using attn2d::Block;
using attn2d::Team;

void build_gather_queries(attn2d::ProgramBuilder& b, const attn2d::Options& /*options*/) {
  using enum attn2d::Tensor;
  const attn2d::Workload& workload = b.workload();
  const Team everyone =
      attn2d::sequence_team({0, 1, workload.ranks}, workload.seq, attn2d::cyclic_share);
  const attn2d::Inputs home = b.own(b.with_all_heads(everyone.share_of(b.rank())));

  const Block queries = b.gathered(everyone, home.q);
  const Block partial = b.allocate({kO, kLse}, queries.shard(), b.partial_type());
  b.attend(queries, home.kv, partial);
  const Block merged = b.allocate({kO, kLse}, home.q.shard(), b.partial_type());
  b.clear(merged);
  b.scatter_merged(everyone, partial, merged);
  const Block result = b.converted(merged, workload.type);
  b.output(result);

  if (!b.begin_backward()) return;
  const Block rows = b.gathered(everyone, b.with_delta(home.q + result + home.d_o));
  const Block dq = b.allocate({kDQ}, rows.shard(), b.partial_type());
  const Block dkv = b.allocate({kDK, kDV}, home.kv.shard(), b.partial_type());
  b.attend_backward(rows, home.kv, dq, dkv);
  b.output(b.scattered_sums(everyone, dq) + dkv);
}

}  // namespace

attn2d::Algorithm gather_queries() {
  return {.name = "gather-queries",
          .summary = "K/V stay; queries are gathered, and partial results merged at their owners",
          .build = build_gather_queries};
}
