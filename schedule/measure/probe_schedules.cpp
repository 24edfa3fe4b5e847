#include "attn2d/schedule/measure/probe_schedules.hpp"

#include <algorithm>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

/// Writes one rank's program. Every buffer is an input, so it starts with ordinary numbers.
class ProbeProgram {
 public:
  ProbeProgram(const Workload& workload, int rank) : workload_(workload), program_{.rank = rank} {}

  Program take() { return std::move(program_); }

  void transfer(const ProbeTransfer& transfer, int repeats) {
    const auto [nodes, per_node] = transfer.group;
    const int span = nodes * workload_.ranks_per_node;
    const RankGroup group{program_.rank / span * span, per_node == 1 ? workload_.ranks_per_node : 1,
                          nodes * per_node};
    if (!group.contains(program_.rank) || group.first + span > workload_.ranks) return;
    const int member = group.member_of(program_.rank);
    repeat(program_.forward, repeats,
           {Stream::kCommunication, transfer.collective
                                        ? Action(collective(transfer, group, member))
                                        : Action(ring_shift(transfer, group, member))});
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
    // On the compute stream, the lowering would put them off and fuse them.
    repeat(program_.forward, repeats, {Stream::kSide, action});
  }

  /// One thread feeds a GPU's streams, so the transfers and the kernels alternate. Those on `timed`
  /// are issued within the first half of the others.
  void interleave(Stream timed) {
    const Loop shorter = program_.forward.at(timed == Stream::kCompute ? 1 : 0);
    const Loop longer = program_.forward.at(timed == Stream::kCompute ? 0 : 1);
    const auto body = [shorter, longer](int iteration, Operations& out) {
      const auto issued_by = [&](int at) {
        return std::min(shorter.count, divide_up(2 * shorter.count * at, longer.count));
      };
      longer.body(iteration, out);
      for (int i = issued_by(iteration); i < issued_by(iteration + 1); ++i) shorter.body(i, out);
    };
    program_.forward = {{longer.count, body}};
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
    return add({.tensor = tensor,
                .type = is_row_statistic(tensor) ? DataType::kFp32 : workload_.type,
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

  Exchange ring_shift(const ProbeTransfer& transfer, const RankGroup& group, int member) {
    const Shard all{TokenSet::range({0, transfer.rows}), {0, 1}};
    return {{{group.rank((member + 1) % group.size), rows(all)}},
            {{group.rank((member + group.size - 1) % group.size), rows(all)}},
            group};
  }

  Collective collective(const ProbeTransfer& transfer, const RankGroup& group, int member) {
    const CollectiveKind kind = *transfer.collective;
    const std::int64_t piece = transfer.rows / group.size;
    const auto share = [piece](std::int64_t index) {
      return Shard{TokenSet::range({index * piece, (index + 1) * piece}), {0, 1}};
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
    // The pieces lie in the members' order at both ends, so that an executor need not stage them.
    const Shard own{TokenSet::range({member * piece, member * piece + transfer.rows}), {0, 1}};
    return {kind, group, {rows(own)}, {rows(own)}, [share](int from, int to) {
              return share(from + to);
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

Schedule overlap_probe(const Workload& shape, const ProbeTransfer& transfer, std::int64_t tokens,
                       Stream timed, int repeats, int outlasting) {
  return probe_schedule(shape, false, [=](ProbeProgram& program) {
    program.transfer(transfer, timed == Stream::kCompute ? outlasting : repeats);
    program.attention(tokens, tokens, timed == Stream::kCompute ? repeats : outlasting);
    program.interleave(timed);
  });
}

}  // namespace attn2d
