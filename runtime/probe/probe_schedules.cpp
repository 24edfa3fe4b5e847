#include "attn2d/runtime/probe/probe_schedules.hpp"

#include "attn2d/runtime/execute/outputs.hpp"

namespace attn2d {
namespace {

/// Writes one rank's program. Every buffer is an input, so it starts with ordinary numbers.
class ProbeProgram {
 public:
  ProbeProgram(const Workload& workload, int rank) : workload_(workload), program_{.rank = rank} {}

  Program take() { return std::move(program_); }

  void transfer(const ProbeTransfer& transfer, int repeats) {
    const RankGroup& group = transfer.group;
    const int member = group.member_of(program_.rank);
    if (member >= group.size || group.rank(member) != program_.rank) return;
    repeat(program_.forward, repeats,
           {Stream::kCommunication, transfer.collective ? Action(collective(transfer, member))
                                                        : Action(ring_shift(transfer, member))});
  }

  void attention(std::int64_t queries, std::int64_t keys, int repeats) {
    const Attend forward{full(Tensor::kQ, queries), full(Tensor::kK, keys), full(Tensor::kV, keys),
                         full(Tensor::kO, queries), full(Tensor::kLse, queries)};
    repeat(program_.forward, repeats, {Stream::kCompute, forward});
    if (!workload_.training) return;
    repeat(program_.backward, repeats,
           {Stream::kCompute,
            AttendBackward{forward.q, forward.k, forward.v, full(Tensor::kDO, queries), forward.lse,
                           full(Tensor::kDelta, queries), full(Tensor::kDQ, queries),
                           full(Tensor::kDK, keys), full(Tensor::kDV, keys)}});
  }

  void memory(MemoryKernel kernel, std::int64_t tokens, int repeats) {
    const Buffer from = full(Tensor::kO, tokens);
    const Buffer to = full(Tensor::kO, tokens);
    Action action = Copy{from, to};
    if (kernel == MemoryKernel::kAccumulate) action = Accumulate{from, to};
    if (kernel == MemoryKernel::kMerge) {
      action = Merge{from, full(Tensor::kLse, tokens), to, full(Tensor::kLse, tokens)};
    }
    repeat(program_.forward, repeats, {Stream::kCompute, action});
  }

 private:
  static void repeat(std::vector<Loop>& loops, int count, const Operation& operation) {
    loops.push_back({count, [operation](int, Operations& out) { out.push_back(operation); }});
  }

  Buffer add(Buffer buffer) {
    buffer.slot = program_.slot_count++;
    return program_.inputs.emplace_back(buffer);
  }

  /// With all the workload's heads.
  Buffer full(Tensor tensor, std::int64_t tokens) {
    const bool is_statistic = tensor == Tensor::kLse || tensor == Tensor::kDelta;
    return add({.tensor = tensor,
                .type = is_statistic ? DataType::kFp32 : workload_.type,
                .tokens = TokenSet::range({0, tokens}),
                .heads = {0, is_key_side(tensor) ? workload_.kv_heads : workload_.heads},
                .batch = workload_.batch,
                .dim = dim_of(tensor, workload_)});
  }

  Buffer rows(const Shard& shard) {
    return add({.type = workload_.type,
                .tokens = shard.tokens,
                .heads = shard.heads,
                .dim = kProbeRowElements});
  }

  Exchange ring_shift(const ProbeTransfer& transfer, int member) {
    const RankGroup& group = transfer.group;
    const Shard all{TokenSet::range({0, transfer.rows}), {0, 1}};
    return {{{group.rank((member + 1) % group.size), rows(all)}},
            {{group.rank((member + group.size - 1) % group.size), rows(all)}},
            group.size,
            group};
  }

  Collective collective(const ProbeTransfer& transfer, int member) {
    const CollectiveKind kind = *transfer.collective;
    const RankGroup& group = transfer.group;
    const auto share = [transfer](int owner) {
      return Shard{TokenSet::range(even_part(transfer.rows, transfer.group.size, owner)), {0, 1}};
    };
    const Shard all{TokenSet::range({0, transfer.rows}), {0, 1}};
    if (kind == CollectiveKind::kAllGather) {
      return {kind, group, {rows(share(member))}, {rows(all)}, [share](int from, int) {
                return share(from);
              }};
    }
    if (kind == CollectiveKind::kReduceScatter) {
      return {kind, group, {rows(all)}, {rows(share(member))}, [share](int, int to) {
                return share(to);
              }};
    }
    if (kind == CollectiveKind::kAllReduce) {
      const Buffer in_place = rows(all);
      return {kind, group, {in_place}, {in_place}};
    }
    return {kind,
            group,
            {rows({share(member).tokens, {0, group.size}})},
            {rows({all.tokens, {member, member + 1}})},
            [share](int from, int to) {
              return Shard{share(from).tokens, {to, to + 1}};
            }};
  }

  Workload workload_;
  Program program_;
};

Schedule probe_schedule(Workload workload, bool training,
                        const std::function<void(ProbeProgram&)>& write) {
  workload.training = training;
  return {"the probe", workload, [workload, write](int rank) {
            ProbeProgram program(workload, rank);
            write(program);
            return program.take();
          }};
}

}  // namespace

Schedule transfer_probe(const Workload& shape, const ProbeTransfer& transfer, int repeats) {
  Workload workload = shape;
  workload.batch = 1;
  workload.head_dim = workload.v_head_dim = kProbeRowElements;
  return probe_schedule(workload, false,
                        [=](ProbeProgram& program) { program.transfer(transfer, repeats); });
}

Schedule attention_probe(const Workload& shape, std::int64_t queries, std::int64_t keys,
                         int repeats) {
  return probe_schedule(shape, true,
                        [=](ProbeProgram& program) { program.attention(queries, keys, repeats); });
}

Schedule memory_probe(const Workload& shape, MemoryKernel kernel, std::int64_t tokens,
                      int repeats) {
  return probe_schedule(shape, false,
                        [=](ProbeProgram& program) { program.memory(kernel, tokens, repeats); });
}

std::int64_t memory_probe_bytes(const Workload& shape, MemoryKernel kernel, std::int64_t tokens) {
  std::int64_t row_bytes = std::int64_t{shape.v_head_dim} * element_bytes(shape.type);
  if (kernel == MemoryKernel::kMerge) row_bytes += sizeof(float);
  // All but a copy read their target too.
  return (kernel == MemoryKernel::kCopy ? 2 : 3) * tokens * shape.batch * shape.heads * row_bytes;
}

Schedule overlap_probe(const Workload& shape, const ProbeTransfer& transfer, int transfers,
                       std::int64_t tokens, int kernels) {
  return probe_schedule(shape, false, [=](ProbeProgram& program) {
    program.transfer(transfer, transfers);
    program.attention(tokens, tokens, kernels);
  });
}

}  // namespace attn2d
