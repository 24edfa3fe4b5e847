#pragma once

#include <functional>
#include <utility>

#include "attn2d/schedule/program/block.hpp"
#include "attn2d/schedule/program/operation.hpp"

namespace attn2d {

/// Ranks that each hold a share of some tokens.
struct Team {
  RankGroup group;
  std::function<TokenSet(int member)> share_of;
  /// What a gather leaves with this rank: all the shares, or what it wants of them.
  TokenSet gathered;
  /// The positions that a member needs; others are not sent to it. Unset: all.
  std::function<Interval(int member)> wanted_by;
};

/// Sends and receives that go into one exchange.
class Messages {
 public:
  Messages& send(const Block& block, int to_rank);
  Messages& receive(const Block& block, int from_rank);
  Messages& shift(const Block& outgoing, int to_rank, const Block& incoming, int from_rank) {
    return send(outgoing, to_rank).receive(incoming, from_rank);
  }
  /// See Exchange::group. Of nested groups, the widest holds.
  Messages& among(const RankGroup& group) {
    if (group.size > exchange_.group.size) exchange_.group = group;
    return *this;
  }
  Exchange take() { return std::exchange(exchange_, {}); }

 private:
  Exchange exchange_;
};

/// Appends operations on blocks to a list. Kernels go on the compute stream, and transfers on the
/// communication stream unless told otherwise.
class Steps {
 public:
  Steps(Operations& out, const Mask& mask, Stream transfers = Stream::kCommunication)
      : out_(out), mask_(mask), transfers_(transfers) {}

  Steps transfers_on(Stream stream) const {
    Steps steps = *this;
    steps.transfers_ = stream;
    return steps;
  }
  /// See Collective::on_job_communicator.
  Steps on_job_communicator() const {
    Steps steps = *this;
    steps.on_job_communicator_ = true;
    return steps;
  }
  /// Whether the mask leaves any work between these two.
  bool sees(const TokenSet& queries, const TokenSet& keys) const {
    return any_visible(mask_, queries, keys);
  }

  /// {Q} x {K, V} -> {O, LSE}
  void attend(const Block& q, const Block& kv, const Block& result);
  /// {Q, dO, LSE, delta} x {K, V} -> {dQ}, {dK, dV}
  void attend_backward(const Block& queries, const Block& kv, const Block& dq, const Block& dkv);
  /// {O, dO} -> {delta}, all in one block.
  void row_dot(const Block& block);

  // These act on the tensors of `to`, on the part that both blocks hold.
  void merge(const Block& from, const Block& to);
  void add(const Block& from, const Block& to);
  void copy(const Block& from, const Block& to);
  void clear(const Block& block);
  /// On the transfers' stream, where it does not queue behind the next kernel.
  void clear_for_transfer(const Block& block);
  void copy_for_transfer(const Block& from, const Block& to);

  /// Takes the messages. Appends nothing when there are none.
  void exchange(Messages& messages);

  // `whole` holds team.gathered, for the heads to move. `share` holds this rank's share, for those
  // heads or more.
  void gather(const Team& team, const Block& share, const Block& whole);
  /// Where the team has `wanted_by`, adds onto `share`; else overwrites it.
  void scatter_sums(const Team& team, const Block& whole, const Block& share);
  /// Merges onto `share`. Libraries have no such reduction, so it is an all-to-all.
  void scatter_merged(const Team& team, const Block& whole, const Block& share);

  void all_reduce(const RankGroup& group, const Block& block);
  void all_to_all(const RankGroup& group, const Block& from, const Block& to,
                  std::function<Shard(int from, int to)> piece, Combine combine);

 protected:
  void move_transfers_to(Stream stream) { transfers_ = stream; }
  Stream transfer_stream() const { return transfers_; }

 private:
  void collective(CollectiveKind kind, const RankGroup& group, const Block& from, const Block& to,
                  std::function<Shard(int, int)> piece, Combine combine);

  Operations& out_;
  const Mask& mask_;
  Stream transfers_;
  bool on_job_communicator_ = false;
};

}  // namespace attn2d
