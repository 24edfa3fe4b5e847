// Megatron-LM's tensor parallelism (Shoeybi et al.), without and with sequence parallelism
// (Korthikanti et al.): every rank attends over the whole sequence for a share of the heads.
//
// What travels is the activations round the attention block. With identity weights in place of the
// projections, Q with all its heads is the block's input and O is its output: the traffic is
// Megatron's, and the result can still be checked.

#include <fmt/core.h>

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/algorithms/parts/local_attention.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Neighbouring ranks that hold the same kv head, where there are fewer of those than ranks.
RankGroup kv_replicas(const Workload& workload, int rank) {
  const int copies = std::max(1, workload.ranks / workload.key_heads());
  return {rank / copies * copies, 1, copies};
}

HeadRange megatron_heads(const Workload& workload, int rank) {
  const RankGroup replicas = kv_replicas(workload, rank);
  const int group = workload.group_size();
  const HeadRange kv =
      head_share(workload.key_heads(), workload.ranks / replicas.size, rank / replicas.size);
  const HeadRange part = head_share(kv.size() * group, replicas.size, replicas.member_of(rank));
  return {kv.begin * group + part.begin, kv.begin * group + part.end};
}

void build_megatron(ProgramBuilder& b, bool sequence_parallel) {
  using enum Tensor;
  const Workload& workload = b.workload();
  const Team everyone = sequence_team({0, 1, workload.ranks}, workload.seq, contiguous_share);
  const Shard mine{everyone.gathered, megatron_heads(workload, b.rank())};
  const Inputs home = b.own(
      b.with_all_heads(sequence_parallel ? everyone.share_of(b.rank()) : everyone.gathered), mine);
  b.forbid_overlap();

  const auto enter = [&](const Block& activations) {
    Block my_heads = b.allocate_like(activations, mine);
    b.copy(sequence_parallel ? b.gathered(everyone, activations) : activations, my_heads);
    return my_heads;
  };
  const auto leave = [&](const Block& my_heads, Tensor tensor) {
    Block activations = b.allocate({tensor}, b.with_all_heads(mine.tokens), b.partial_type());
    b.clear(activations);
    b.copy(my_heads, activations);
    if (sequence_parallel) return b.scattered_sums(everyone, activations);
    if (workload.ranks > 1) b.all_reduce(everyone.group, activations);
    return activations;
  };

  LocalAttention attention(b);
  const Block q = enter(home.q);
  const Block result = attention.forward(q, home.kv);
  b.output(leave(result, kO));
  b.output(result.only({kLse}));

  if (!b.begin_backward()) return;
  const Block gradients = attention.backward(b.with_delta(q + result + enter(home.d_o)));
  b.output(leave(gradients, kDQ));
  const RankGroup replicas = kv_replicas(workload, b.rank());
  if (replicas.size > 1) b.all_reduce(replicas, gradients.only({kDK, kDV}));
  b.output(gradients.only({kDK, kDV}));
}

void resolve_megatron(const Workload& workload, Options& /*options*/) {
  require_head_axis(workload, workload.ranks);
  if (workload.ranks > workload.key_heads() && workload.ranks % workload.key_heads() != 0) {
    throw Infeasible(fmt::format("{} kv heads cannot be replicated evenly on {} ranks",
                                 workload.key_heads(), workload.ranks));
  }
}

Algorithm megatron(const char* name, const char* summary, bool sequence_parallel) {
  return {.name = name,
          .summary = summary,
          .resolve = resolve_megatron,
          .build = [=](ProgramBuilder& b, const Options&) { build_megatron(b, sequence_parallel); },
          .splits_weights = true};
}

}  // namespace

Algorithm megatron_tp() {
  return megatron("megatron-tp", "Tensor parallelism: heads split, activations all-reduced", false);
}

Algorithm megatron_sp() {
  return megatron("megatron-sp", "Tensor parallelism with activations split along the sequence",
                  true);
}

}  // namespace attn2d
