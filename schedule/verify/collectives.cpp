#include "attn2d/schedule/verify/collectives.hpp"

#include <fmt/core.h>

#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d::verification {
namespace {

void require_same_call(const Collective& first, const Collective& other, int other_rank) {
  bool same = first.kind == other.kind && first.combine == other.combine &&
              first.inputs.size() == other.inputs.size() &&
              first.inputs.size() == other.outputs.size() &&
              (other.piece || other.kind == CollectiveKind::kAllReduce);
  for (std::size_t i = 0; same && i < first.inputs.size(); ++i) {
    same = first.inputs[i].type == other.inputs[i].type &&
           first.inputs[i].type == other.outputs[i].type &&
           (first.kind != CollectiveKind::kAllReduce ||
            first.inputs[i].holds_same_as(other.outputs[i]));
  }
  if (!same)
    throw Violation(
        fmt::format("rank {} disagrees on its kind or its buffers; every member's inputs and "
                    "outputs must pair up, in one element type",
                    other_rank));
}

/// Both ends must name the same piece, and a ring form needs it to depend on one end alone.
Shard agreed_piece(const std::vector<Participant>& members, int from, int to) {
  const Collective& sender = *members[from].collective;
  const int owner = sender.kind == CollectiveKind::kAllGather ? from : to;
  const Collective& receiver = *members[to].collective;
  Shard sent = sender.piece(from, to);
  const Shard expected = sender.kind == CollectiveKind::kAllToAll ? receiver.piece(from, to)
                                                                  : receiver.piece(owner, owner);
  if (sent.heads != expected.heads || sent.tokens != expected.tokens) {
    throw Violation(fmt::format("ranks {} and {} disagree on the piece between them",
                                sender.group.rank(from), sender.group.rank(to)));
  }
  return sent;
}

/// Ring forms are sized by their gathered side, so its pieces must fill it exactly.
void require_pieces_fill(const Collective& collective, int member, const Workload& workload) {
  std::int64_t bytes = 0;
  for (int owner = 0; owner < collective.group.size; ++owner) {
    bytes += piece_bytes(collective, owner, owner, workload);
  }
  if (bytes != collective_bytes(collective, collective.group.rank(member), workload)) {
    throw Violation("the pieces do not add up to the gathered buffers");
  }
}

/// O may be summed only where each row is whole on one member and cleared on all others.
void require_summable(const Contents& sum, const Contents& term, const Buffer& part,
                      const Atoms& atoms) {
  if (part.tensor != Tensor::kO && part.tensor != Tensor::kLse) return;
  Contents piece(atoms, part);
  piece.take(term, part, false);
  if (part.tensor == Tensor::kLse || sum.overlaps(piece)) {
    throw Violation("partial outputs are added, but must be merged");
  }
}

void run_all_reduce(const std::vector<Participant>& members, const Atoms& atoms) {
  for (std::size_t i = 0; i < members.front().collective->inputs.size(); ++i) {
    const Buffer& whole = members.front().collective->inputs[i];
    Contents sum(atoms, whole);
    sum.clear();
    for (const Participant& member : members) {
      const Contents& term = member.memory->read(member.collective->inputs[i]);
      require_summable(sum, term, whole, atoms);
      sum.take(term, whole, true);
    }
    for (const Participant& member : members) {
      member.memory->write(member.collective->outputs[i]).take(sum, whole, false);
    }
  }
}

void deliver_pieces(const std::vector<Participant>& members, int to, const Atoms& atoms,
                    const Workload& workload) {
  const Collective& receiver = *members[to].collective;
  for (int from = 0; from < receiver.group.size; ++from) {
    const Shard piece = agreed_piece(members, from, to);
    const bool sums = receiver.combine == Combine::kAdd ||
                      (receiver.kind == CollectiveKind::kReduceScatter && from > 0);
    for (std::size_t i = 0; i < receiver.outputs.size(); ++i) {
      const Contents& source = members[from].memory->read(members[from].collective->inputs[i]);
      Contents& target = members[to].memory->write(receiver.outputs[i]);
      const Buffer part = holding(source.buffer(), piece, workload);
      if (sums) require_summable(target, source, part, atoms);
      target.take(source, part, sums || receiver.combine == Combine::kMerge);
    }
  }
}

void require_one_partial_result(const RankMemory& memory, const Buffers& buffers) {
  if (buffers.size() != 2 || buffers[0].tensor != Tensor::kO || buffers[1].tensor != Tensor::kLse) {
    throw Violation("a merge takes O and log-sum-exp, in that order");
  }
  memory.read(buffers[0]).require_same_contributions(memory.read(buffers[1]));
}

}  // namespace

void run_collective(const std::vector<Participant>& members, const Atoms& atoms,
                    const Workload& workload) {
  const Collective& first = *members.front().collective;
  for (int member = 0; member < first.group.size; ++member) {
    require_same_call(first, *members[member].collective, first.group.rank(member));
  }
  if (first.kind == CollectiveKind::kAllReduce) {
    run_all_reduce(members, atoms);
    return;
  }
  for (int member = 0; member < first.group.size; ++member) {
    const Collective& own = *members[member].collective;
    if (own.kind != CollectiveKind::kAllToAll) require_pieces_fill(own, member, workload);
    if (own.combine == Combine::kMerge) {
      require_one_partial_result(*members[member].memory, own.inputs);
      require_one_partial_result(*members[member].memory, own.outputs);
    }
    deliver_pieces(members, member, atoms, workload);
  }
}

}  // namespace attn2d::verification
