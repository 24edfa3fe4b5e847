// Ring self-attention (Li et al.): K goes round, then V, and nothing overlaps.
//
// The original computes scores in the first round and keeps them. Our kernels fuse scores with
// values, so the first round keeps the blocks instead, and the scores count as reserved memory.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d {
namespace {

/// Calls `use` on every rank's block in turn.
template <typename Use>
void circulate(ProgramBuilder& b, const Team& team, const Block& own, Use use) {
  const DoubleBuffer others = b.double_buffer(own);
  b.loop(team.group.size, [=, rank = b.rank(), ranks = team.group.size](Steps& steps, int step) {
    const auto block_at = [&](int hops) {
      return hops == 0 ? own : others.at(hops, team.share_of(wrap(rank - hops, ranks)));
    };
    if (step > 0) {
      steps.exchange(Messages().shift(block_at(step - 1), wrap(rank + 1, ranks), block_at(step),
                                      wrap(rank - 1, ranks)));
    }
    use(steps, block_at(step));
  });
}

/// Sends `first` round and then `second`, and calls `use` on each pair that the queries see.
template <typename Use>
void circulate_both(ProgramBuilder& b, const Team& team, const Block& first, const Block& second,
                    Use use) {
  const Block all_first = b.allocate_like(first, b.with_all_heads(team.gathered));
  const Block one_first = b.allocate_like(first, first.shard());
  circulate(b, team, first,
            [=](Steps& steps, const Block& block) { steps.copy(block, all_first); });
  circulate(b, team, second, [=](Steps& steps, const Block& block) {
    if (!steps.sees(second.tokens(), block.tokens())) return;
    const Block matching = one_first.holding(block.tokens());
    steps.copy(all_first, matching);
    use(steps, matching + block);
  });
}

std::int64_t score_matrix_bytes(const Workload& workload, const TokenSet& queries) {
  constexpr double kMoreThanAnyMemory = 0x1p56;  // keeps sums of byte counts within 64 bits
  const double bytes = static_cast<double>(queries.size() * workload.seq) * workload.batch *
                       workload.heads * element_bytes(workload.type);
  return static_cast<std::int64_t>(std::min(bytes, kMoreThanAnyMemory));
}

void build_seqpar(ProgramBuilder& b, const Options& /*options*/) {
  using enum Tensor;
  const Team everyone =
      sequence_team({0, 1, b.workload().ranks}, b.workload().seq, contiguous_share);
  const Shard mine = b.with_all_heads(everyone.share_of(b.rank()));
  const Inputs home = b.own(mine);
  const Block k = home.kv.only({kK});
  const Block v = home.kv.only({kV});
  b.reserve(score_matrix_bytes(b.workload(), mine.tokens));
  b.forbid_overlap();

  const Block sum = b.allocate({kO, kLse}, mine, DataType::kFp32);
  const Block partial = b.allocate({kO, kLse}, mine, b.partial_type());
  b.clear(sum);
  circulate_both(b, everyone, k, v, [=](Steps& steps, const Block& kv) {
    steps.attend(home.q, kv, partial);
    steps.merge(partial, sum);
  });
  const Block result = b.converted(sum, b.workload().type);
  b.output(result);

  if (!b.begin_backward()) return;
  const Block queries = b.with_delta(home.q + result + home.d_o);
  const Block dq = b.allocate({kDQ}, mine, DataType::kFp32);
  const Block dq_partial = b.allocate({kDQ}, mine, b.partial_type());
  const Block dkv_all =
      b.allocate({kDK, kDV}, b.with_all_heads(everyone.gathered), b.partial_type());
  const Block dkv_block = b.allocate_like(dkv_all, mine);
  b.clear(dq + dkv_all);
  circulate_both(b, everyone, v, k, [=](Steps& steps, const Block& kv) {
    steps.attend_backward(queries, kv, dq_partial, dkv_block.holding(kv.tokens()));
    steps.add(dq_partial, dq);
    steps.copy(dkv_block.holding(kv.tokens()), dkv_all);
  });
  b.output(dq + b.scattered_sums(everyone, dkv_all));
}

}  // namespace

Algorithm seqpar() {
  return {.name = "seqpar",
          .summary = "Ring self-attention: K goes round, then V; it keeps its score matrix",
          .build = build_seqpar};
}

}  // namespace attn2d
