#include "attn2d/schedule/algorithms/parts/query_ring.hpp"

#include <fmt/core.h>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/local_attention.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {

Block attend_on_query_ring(ProgramBuilder& builder, const Team& team, const Block& q,
                           const Block& kv) {
  using enum Tensor;
  const RankGroup group = team.group;
  if (group.size == 1) return LocalAttention(builder).forward(q, kv);
  const int member = group.member_of(builder.rank());
  const DoubleBuffer passing = builder.double_buffer(q);
  const Block partial = builder.allocate({kO, kLse}, q.shard(), builder.partial_type());
  const Block all_partials = builder.allocate_like(partial, {team.gathered, q.shard().heads});
  const auto queries_at = [=](int step) {
    return step == 0 ? q : passing.at(step, team.share_of(wrap(member - step, group.size)));
  };

  builder.loop(group.size, [=](Steps& steps, int step) {
    const Block held = queries_at(step);
    if (step + 1 < group.size) {
      Messages messages;
      steps.exchange(messages.among(group).shift(held, group.rank(wrap(member + 1, group.size)),
                                                 queries_at(step + 1),
                                                 group.rank(wrap(member - 1, group.size))));
    }
    if (held.tokens().empty()) return;
    steps.attend(held, kv, partial.holding(held.tokens()));
    steps.copy(partial.holding(held.tokens()), all_partials);
  });

  const Block result = builder.allocate_like(partial, q.shard());
  builder.clear_for_transfer(result);
  builder.scatter_merged(team, all_partials, result);
  return builder.converted(result, builder.workload().type);
}

void require_query_ring(int members) {
  constexpr int kMostMembers = 1024;
  if (members <= kMostMembers) return;
  throw Infeasible(
      fmt::format("its all-to-all takes up to {} ranks, not {}", kMostMembers, members));
}

}  // namespace attn2d
