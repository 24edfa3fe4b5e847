#include "attn2d/schedule/program/steps.hpp"

#include <utility>

namespace attn2d {
namespace {

/// What `owner` holds that `user` needs.
Shard piece_between(const Team& team, int owner, int user, HeadRange heads) {
  const TokenSet share = team.share_of(owner);
  return {team.wanted_by ? share.within(team.wanted_by(user)) : share, heads};
}

std::function<Shard(int, int)> pieces_to_owners(const Team& team, HeadRange heads) {
  return [team, heads](int from, int to) { return piece_between(team, to, from, heads); };
}

}  // namespace

Messages& Messages::send(const Block& block, int to_rank) {
  for (const Buffer& buffer : block.buffers()) exchange_.sends.push_back({to_rank, buffer});
  return *this;
}

Messages& Messages::receive(const Block& block, int from_rank) {
  for (const Buffer& buffer : block.buffers()) exchange_.receives.push_back({from_rank, buffer});
  return *this;
}

void Steps::attend(const Block& q, const Block& kv, const Block& result) {
  using enum Tensor;
  out_.push_back({Stream::kCompute,
                  Attend{q[kQ], kv[kK], kv.find(kV), result[kO], result[kLse], kv.find(kIndex)}});
}

void Steps::attend_backward(const Block& queries, const Block& kv, const Block& dq,
                            const Block& dkv) {
  using enum Tensor;
  out_.push_back({Stream::kCompute,
                  AttendBackward{queries[kQ], kv[kK], kv.find(kV), queries[kDO], queries[kLse],
                                 queries[kDelta], dq[kDQ], dkv[kDK], dkv.find(kDV)}});
}

void Steps::row_dot(const Block& block) {
  using enum Tensor;
  out_.push_back({Stream::kCompute, RowDot{block[kO], block[kDO], block[kDelta]}});
}

void Steps::merge(const Block& from, const Block& to) {
  using enum Tensor;
  out_.push_back({Stream::kCompute, Merge{from[kO], from[kLse], to[kO], to[kLse]}});
}

void Steps::add(const Block& from, const Block& to) {
  for (const Buffer& target : to.buffers()) {
    out_.push_back({Stream::kCompute, Accumulate{from[target.tensor], target}});
  }
}

void Steps::copy(const Block& from, const Block& to) {
  for (const Buffer& target : to.buffers()) {
    out_.push_back({Stream::kCompute, Copy{from[target.tensor], target}});
  }
}

void Steps::clear(const Block& block) {
  for (const Buffer& target : block.buffers()) out_.push_back({Stream::kCompute, Clear{target}});
}

void Steps::clear_for_transfer(const Block& block) {
  for (const Buffer& target : block.buffers()) out_.push_back({transfers_, Clear{target}});
}

void Steps::copy_for_transfer(const Block& from, const Block& to) {
  for (const Buffer& target : to.buffers()) {
    out_.push_back({transfers_, Copy{from[target.tensor], target}});
  }
}

void Steps::exchange(Messages& messages) {
  Exchange exchange = messages.take();
  if (exchange.sends.empty() && exchange.receives.empty()) return;
  out_.push_back({transfers_, std::move(exchange)});
}

void Steps::gather(const Team& team, const Block& share, const Block& whole) {
  const auto kind = team.wanted_by ? CollectiveKind::kAllToAll : CollectiveKind::kAllGather;
  auto piece = [team, heads = whole.shard().heads](int from, int to) {
    return piece_between(team, from, to, heads);
  };
  collective(kind, team.group, share, whole, std::move(piece), Combine::kCopy);
}

void Steps::scatter_sums(const Team& team, const Block& whole, const Block& share) {
  auto piece = pieces_to_owners(team, whole.shard().heads);
  if (team.wanted_by) {
    all_to_all(team.group, whole, share, std::move(piece), Combine::kAdd);
  } else {
    collective(CollectiveKind::kReduceScatter, team.group, whole, share, std::move(piece),
               Combine::kCopy);
  }
}

void Steps::scatter_merged(const Team& team, const Block& whole, const Block& share) {
  all_to_all(team.group, whole, share, pieces_to_owners(team, whole.shard().heads),
             Combine::kMerge);
}

void Steps::all_reduce(const RankGroup& group, const Block& block) {
  collective(CollectiveKind::kAllReduce, group, block, block, nullptr, Combine::kCopy);
}

void Steps::all_to_all(const RankGroup& group, const Block& from, const Block& to,
                       std::function<Shard(int from, int to)> piece, Combine combine) {
  collective(CollectiveKind::kAllToAll, group, from, to, std::move(piece), combine);
}

void Steps::collective(CollectiveKind kind, const RankGroup& group, const Block& from,
                       const Block& to, std::function<Shard(int, int)> piece, Combine combine) {
  Buffers inputs;
  inputs.reserve(to.buffers().size());
  for (const Buffer& output : to.buffers()) inputs.push_back(from[output.tensor]);
  out_.push_back({transfers_, Collective{kind, group, std::move(inputs), to.buffers(),
                                         std::move(piece), combine, on_job_communicator_}});
}

}  // namespace attn2d
