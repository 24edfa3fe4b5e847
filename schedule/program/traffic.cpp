#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d {
namespace {

std::int64_t bytes_holding(const Buffers& buffers, const Shard& shard, const Workload& workload) {
  std::int64_t bytes = 0;
  for (const Buffer& buffer : buffers) {
    const HeadRange heads =
        is_key_side(buffer.tensor) ? workload.kv_heads_of(shard.heads) : shard.heads;
    bytes += std::int64_t{heads.size()} * buffer.batch * buffer.dim * element_bytes(buffer.type);
  }
  return bytes * shard.tokens.size();
}

std::int64_t ring_form_sent_bytes(const Collective& collective, int rank,
                                  const Workload& workload) {
  const int member = collective.group.member_of(rank);
  const int next = (member + 1) % collective.group.size;
  const std::int64_t all = collective_bytes(collective, rank, workload);
  const auto all_but = [&](int skipped) {
    return all - piece_bytes(collective, skipped, skipped, workload);
  };
  switch (collective.kind) {
    case CollectiveKind::kAllGather:
      return all_but(next);
    case CollectiveKind::kAllReduce:
      return all_but(member) + all_but(next);
    default:
      return all_but(member);
  }
}

}  // namespace

std::int64_t piece_bytes(const Collective& collective, int from, int to, const Workload& workload) {
  if (collective.kind != CollectiveKind::kAllReduce) {
    return bytes_holding(collective.inputs, collective.piece(from, to), workload);
  }
  std::int64_t bytes = 0;
  for (const Buffer& buffer : collective.inputs) {
    const Interval part = even_part(buffer.elements(), collective.group.size, to);
    bytes += (part.end - part.begin) * element_bytes(buffer.type);
  }
  return bytes;
}

std::int64_t collective_bytes(const Collective& collective, int rank, const Workload& workload) {
  if (collective.kind == CollectiveKind::kAllGather) return total_bytes(collective.outputs);
  if (collective.kind != CollectiveKind::kAllToAll) return total_bytes(collective.inputs);
  const int member = collective.group.member_of(rank);
  std::int64_t bytes = 0;
  for (int to = 0; to < collective.group.size; ++to) {
    bytes += piece_bytes(collective, member, to, workload);
  }
  return bytes;
}

std::int64_t sent_bytes(const Operation& operation, int rank, const Workload& workload) {
  if (const auto* collective = std::get_if<Collective>(&operation.action)) {
    return ring_form_sent_bytes(*collective, rank, workload);
  }
  std::int64_t bytes = 0;
  if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
    for (const Transfer& send : exchange->sends) bytes += send.buffer.bytes();
  }
  return bytes;
}

}  // namespace attn2d
