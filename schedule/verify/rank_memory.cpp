#include "attn2d/schedule/verify/rank_memory.hpp"

#include <fmt/core.h>

namespace attn2d::verification {
namespace {

void require_role(const Buffer& buffer, Tensor tensor, const Buffer& shaped_like) {
  if (buffer.tensor != tensor || buffer.heads != shaped_like.heads ||
      buffer.tokens != shaped_like.tokens) {
    throw Violation(fmt::format("expected {} with the tokens and heads of {}, found {}",
                                name_of(tensor), to_string(shaped_like), to_string(buffer)));
  }
}

}  // namespace

RankMemory::RankMemory(const Atoms& atoms, const Workload& workload, const Program& program)
    : atoms_(atoms),
      workload_(workload),
      slots_(program.slot_count),
      is_input_(program.slot_count) {
  for (const Buffer& input : program.inputs) {
    write(input).clear();
    is_input_[input.slot] = true;
  }
}

const Contents& RankMemory::read(const Buffer& buffer) const {
  if (buffer.slot < 0 || buffer.slot >= std::ssize(slots_) || !slots_[buffer.slot]) {
    throw Violation(fmt::format("{} is read before it is written", to_string(buffer)));
  }
  const Contents& contents = *slots_[buffer.slot];
  if (!contents.buffer().holds_same_as(buffer)) {
    throw Violation(fmt::format("{} is read, but the slot holds {}", to_string(buffer),
                                to_string(contents.buffer())));
  }
  return contents;
}

Contents& RankMemory::write(const Buffer& buffer) {
  if (buffer.slot < 0 || buffer.slot >= std::ssize(slots_) || is_input_[buffer.slot]) {
    throw Violation(fmt::format("{} is an input or no slot, but is written", to_string(buffer)));
  }
  std::optional<Contents>& slot = slots_[buffer.slot];
  if (!slot || !slot->buffer().holds_same_as(buffer)) slot.emplace(atoms_, buffer);
  return *slot;
}

void RankMemory::read_attention_inputs(const Buffer& q, const Buffer& k, const Buffer& v) const {
  require_role(q, Tensor::kQ, q);
  require_role(k, Tensor::kK, holding(k, {k.tokens, q.heads}, workload_));
  for (const Buffer* input : {&q, &k}) read(*input).require_written();
  read_beside_keys(v, Tensor::kV, k);
}

void RankMemory::read_beside_keys(const Buffer& buffer, Tensor tensor, const Buffer& k) const {
  if (dim_of(tensor, workload_) == 0) return;
  require_role(buffer, tensor, k);
  read(buffer).require_written();
}

void RankMemory::run(const Attend& attend) {
  read_attention_inputs(attend.q, attend.k, attend.v);
  require_role(attend.o, Tensor::kO, attend.q);
  require_role(attend.lse, Tensor::kLse, attend.q);
  write(attend.o).set_contributions(attend.k.tokens, attend.q);
  write(attend.lse).set_contributions(attend.k.tokens, attend.q);
  read_beside_keys(attend.index, Tensor::kIndex, attend.k);
  // The best of some keys are not the best of all.
  if (workload_.sparsity) read(attend.o).require_complete();
}

void RankMemory::run(const AttendBackward& attend) {
  read_attention_inputs(attend.q, attend.k, attend.v);
  require_role(attend.d_o, Tensor::kDO, attend.q);
  require_role(attend.lse, Tensor::kLse, attend.q);
  require_role(attend.delta, Tensor::kDelta, attend.q);
  require_role(attend.dq, Tensor::kDQ, attend.q);
  require_role(attend.dk, Tensor::kDK, attend.k);
  for (const Buffer* input : {&attend.d_o, &attend.lse, &attend.delta}) {
    read(*input).require_complete();
  }
  write(attend.dq).set_contributions(attend.k.tokens, attend.q);
  write(attend.dk).set_contributions(attend.q.tokens, attend.q);
  if (dim_of(Tensor::kDV, workload_) == 0) return;
  require_role(attend.dv, Tensor::kDV, attend.k);
  write(attend.dv).set_contributions(attend.q.tokens, attend.q);
}

void RankMemory::run(const RowDot& row_dot) {
  require_role(row_dot.o, Tensor::kO, row_dot.o);
  require_role(row_dot.d_o, Tensor::kDO, row_dot.o);
  require_role(row_dot.delta, Tensor::kDelta, row_dot.o);
  read(row_dot.o).require_complete();
  read(row_dot.d_o).require_written();
  write(row_dot.delta).clear();
}

void RankMemory::run(const Merge& merge) {
  require_role(merge.from_o, Tensor::kO, merge.from_lse);
  require_role(merge.from_lse, Tensor::kLse, merge.from_o);
  read(merge.from_o).require_same_contributions(read(merge.from_lse));
  read(merge.to_o).require_same_contributions(read(merge.to_lse));
  move(merge.from_o, merge.to_o, true);
  move(merge.from_lse, merge.to_lse, true);
}

void RankMemory::run(const Accumulate& accumulate) {
  if (accumulate.to.tensor == Tensor::kO || accumulate.to.tensor == Tensor::kLse) {
    throw Violation("partial outputs are added, but must be merged");
  }
  move(accumulate.from, accumulate.to, true);
}

void RankMemory::run(const Copy& copy) { move(copy.from, copy.to, false); }

void RankMemory::run(const Clear& clear) { write(clear.buffer).clear(); }

void RankMemory::move(const Buffer& from, const Buffer& to, bool add) {
  write(to).take(read(from), common_part(from, to), add);
}

}  // namespace attn2d::verification
