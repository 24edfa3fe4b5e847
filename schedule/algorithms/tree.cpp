// Tree Attention (Shyam et al., arXiv 2408.04093): every rank attends all queries to its own keys,
// and partial results merge up a tree, neighbours first. The paper all-reduces, so that every rank
// ends with the result; here each query's tree has its root at that query's owner.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/cache_layout.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {
namespace {

void build_tree(ProgramBuilder& b, const Options& /*options*/) {
  const int ranks = b.workload().ranks;
  const CacheLayout layout(b);
  const Inputs home = layout.own(b);
  const Block queries = b.gathered(layout.queries({0, 1, ranks}), home.q);
  Block result = b.allocate({Tensor::kO, Tensor::kLse}, queries.shard(), b.partial_type());
  b.attend(queries, home.kv, result);

  for (int span = 1; span < ranks;) {
    const int branches = divisors_of(ranks / span)[1];
    const RankGroup group{b.rank() - b.rank() / span % branches * span, span, branches};
    span *= branches;
    const auto share_of = [=](int member) {
      return layout.queries_modulo(span, group.rank(member) % span);
    };
    const Block merged =
        b.allocate_like(result, b.with_all_heads(share_of(group.member_of(b.rank()))));
    b.clear_for_transfer(merged);
    b.scatter_merged({group, share_of, result.tokens()}, result, merged);
    result = merged;
  }
  b.output(result);
}

}  // namespace

Algorithm tree() {
  return {.name = "tree",
          .summary = "Tree Attention, for decoding: keys stay, and partial results merge up a tree",
          .build = build_tree,
          .takes_cache = true,
          .trains = false};
}

}  // namespace attn2d
