#include "attn2d/schedule/builder.hpp"

#include <utility>

namespace attn2d {
namespace {

void append_buffers(Buffers& list, const Block& block) {
  list.insert(list.end(), block.buffers().begin(), block.buffers().end());
}

}  // namespace

ProgramBuilder::ProgramBuilder(std::shared_ptr<const Workload> workload, int rank,
                               DataType partial_type, std::shared_ptr<detail::CommonResult> common)
    : Steps(pending, workload->mask),
      workload_(std::move(workload)),
      partial_type_(partial_type),
      common_(std::move(common)) {
  program_.rank = rank;
}

Inputs ProgramBuilder::own(const Shard& queries, const Shard& keys) {
  using enum Tensor;
  Inputs inputs{allocate({kQ}, queries, workload_->type),
                allocate({kK, kV, kIndex}, keys, workload_->type)};
  if (workload_->training) inputs.d_o = allocate({kDO}, queries, workload_->type);
  append_buffers(program_.inputs, inputs.q + inputs.kv + inputs.d_o);
  return inputs;
}

void ProgramBuilder::output(const Block& block) {
  append_buffers(program_.outputs, converted(block, workload_->type));
}

Block ProgramBuilder::allocate(std::initializer_list<Tensor> tensors, const Shard& shard,
                               DataType type) {
  Buffers buffers;
  buffers.reserve(tensors.size());
  for (const Tensor tensor : tensors) {
    const int dim = dim_of(tensor, *workload_);
    if (dim == 0) continue;
    buffers.push_back({.slot = program_.slot_count++,
                       .tensor = tensor,
                       .type = is_row_statistic(tensor) ? DataType::kFp32 : type,
                       .batch = workload_->batch,
                       .dim = dim});
  }
  return {shard, std::move(buffers), workload_->group_size()};
}

Block ProgramBuilder::allocate_like(const Block& block, const Shard& shard) {
  Buffers buffers = block.buffers();
  for (Buffer& buffer : buffers) buffer.slot = program_.slot_count++;
  return {shard, std::move(buffers), workload_->group_size()};
}

DoubleBuffer ProgramBuilder::double_buffer(const Block& like) {
  return {allocate_like(like, like.shard()), allocate_like(like, like.shard())};
}

DoubleBuffer ProgramBuilder::double_buffer(std::initializer_list<Tensor> tensors,
                                           const Shard& shard, DataType type) {
  return {allocate(tensors, shard, type), allocate(tensors, shard, type)};
}

Block ProgramBuilder::converted(const Block& block, DataType type) {
  Buffers buffers = block.buffers();
  for (Buffer& buffer : buffers) {
    if (buffer.type == type || is_row_statistic(buffer.tensor)) continue;
    const Block target = allocate({buffer.tensor}, block.shard(), type);
    copy(block, target);
    buffer = target.buffers().front();
  }
  return {block.shard(), std::move(buffers), workload_->group_size()};
}

Block ProgramBuilder::gathered(const Team& team, const Block& share) {
  if (team.group.size == 1) return share;
  Block whole = allocate_like(share, {team.gathered, share.shard().heads});
  gather(team, share, whole);
  return whole;
}

Block ProgramBuilder::scattered_sums(const Team& team, const Block& whole) {
  if (team.group.size == 1) return whole;
  Block share =
      allocate_like(whole, {team.share_of(team.group.member_of(rank())), whole.shard().heads});
  if (team.wanted_by) clear(share);
  scatter_sums(team, whole, share);
  return share;
}

Block ProgramBuilder::with_delta(const Block& block) {
  using enum Tensor;
  const Block all = block + allocate({kDelta}, block.shard(), DataType::kFp32);
  row_dot(all);
  return all.only({kQ, kDO, kLse, kDelta});
}

void ProgramBuilder::loop(int count, std::function<void(Steps& steps, int iteration)> body) {
  if (count <= 0) return;
  end_straight_line();
  loops_->push_back({count, [body = std::move(body), workload = workload_,
                             stream = transfer_stream()](int iteration, Operations& out) {
                       Steps steps(out, workload->mask, stream);
                       body(steps, iteration);
                     }});
}

// An empty stretch is kept too: it may not be empty on another rank, and loops must line up.
void ProgramBuilder::end_straight_line() {
  loops_->push_back({1, [operations = std::exchange(pending, {})](int, Operations& out) {
                       out.insert(out.end(), operations.begin(), operations.end());
                     }});
}

bool ProgramBuilder::begin_backward() {
  if (!workload_->training) return false;
  end_straight_line();
  loops_ = &program_.backward;
  return true;
}

Program ProgramBuilder::finish() {
  end_straight_line();
  return std::move(program_);
}

}  // namespace attn2d
