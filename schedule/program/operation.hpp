#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <variant>
#include <vector>

#include "attn2d/schedule/program/buffer.hpp"

namespace attn2d {

/// Overwrites o and lse with the attention of q over these keys alone. Here and below, the
/// buffer of a tensor that the workload does not have does not exist.
struct Attend {
  Buffer q, k, v, o, lse;
  Buffer index;
};

/// Overwrites dq, dk and dv with this block's share of the gradients. lse and delta are final.
struct AttendBackward {
  Buffer q, k, v, d_o, lse, delta, dq, dk, dv;
};

/// delta = rowsum(d_o * o).
struct RowDot {
  Buffer o, d_o, delta;
};

// Merge, Accumulate and Copy act on common_part(from, to) and leave the rest of `to` alone.
// They convert between element types and compute in fp32.

/// The paper's AttnFix: folds one partial result into another. An empty one is the identity.
struct Merge {
  Buffer from_o, from_lse, to_o, to_lse;
};
struct Accumulate {
  Buffer from, to;
};
struct Copy {
  Buffer from, to;
};

/// Fills a buffer with the empty result: zeros, or -inf for log-sum-exp.
struct Clear {
  Buffer buffer;
};

/// The ranks first, first + stride, ...
struct RankGroup {
  int first = 0;
  int stride = 1;
  int size = 1;

  int rank(int member) const { return first + member * stride; }
  int member_of(int rank) const { return (rank - first) / stride; }
  bool contains(int rank) const {
    return rank >= first && (rank - first) % stride == 0 && member_of(rank) < size;
  }
  bool operator==(const RankGroup&) const = default;
};

struct Transfer {
  int peer = 0;  ///< never the rank itself
  Buffer buffer;
};

/// Sends and receives of whole buffers that progress together, as in an NCCL group. They are
/// unbuffered, and match in order for each peer and stream. A buffer may be empty.
struct Exchange {
  std::vector<Transfer> sends, receives;
  /// The communicator, which holds this rank and its peers. A group of one means the whole job.
  /// Libraries share their channels out among a communicator's peers, so its size bears on the
  /// rate.
  RankGroup group;
};

enum class CollectiveKind : std::uint8_t { kAllGather, kReduceScatter, kAllReduce, kAllToAll };

/// What a member does with the pieces that an all-to-all brings it.
enum class Combine : std::uint8_t {
  kCopy,
  kAdd,    ///< onto what the outputs already hold
  kMerge,  ///< likewise; the buffers are {O, log-sum-exp}
};

/// A collective over two or more ranks, for several tensors at once: inputs[i] goes to outputs[i],
/// and both have one element type.
///
/// Member `from` gives member `to`, itself included, piece(from, to) of each input. A piece lies
/// within both the input and the output, and the outputs change only where pieces land.
///   all-gather      the piece depends on `from` alone
///   reduce-scatter  on `to` alone; the members' pieces are summed, and the sum overwrites
///   all-reduce      in place on whole buffers; `piece` is not set
///   all-to-all      on both, and may be empty; see `combine`
struct Collective {
  CollectiveKind kind = CollectiveKind::kAllGather;
  RankGroup group;
  Buffers inputs, outputs;
  std::function<Shard(int from, int to)> piece;
  Combine combine = Combine::kCopy;
  /// For an all-to-all whose group changes from step to step: it runs as sends and receives on the
  /// whole job's communicator. Ranks outside the group take no part.
  bool on_job_communicator = false;
};

/// A stream runs its operations one after another. Any operation may sit on any stream: a transfer
/// on the compute stream overlaps with no kernel. The side stream is for a long transfer that
/// spans several short ones.
enum class Stream : std::uint8_t { kCompute, kCommunication, kSide };
inline constexpr int kStreamCount = 3;

using Action = std::variant<Attend, AttendBackward, RowDot, Merge, Accumulate, Copy, Clear,
                            Exchange, Collective>;

struct Operation {
  Stream stream = Stream::kCompute;
  Action action;
};
using Operations = std::vector<Operation>;

/// Lets std::visit take one lambda for each kind of action.
template <typename... Handlers>
struct Overloaded : Handlers... {
  using Handlers::operator()...;
};
template <typename... Handlers>
Overloaded(Handlers...) -> Overloaded<Handlers...>;

enum class Access : std::uint8_t { kRead, kWrite };
/// Visits every buffer of an operation. One that is both read and written counts as written.
void for_each_buffer(const Operation& operation,
                     const std::function<void(const Buffer&, Access)>& visit);

const char* name_of(Stream stream);
const char* name_of(CollectiveKind kind);
/// A short label for traces, as in "attend" or "all-gather K V".
std::string label_of(const Operation& operation);
/// One line with every buffer and peer.
std::string to_string(const Operation& operation);

}  // namespace attn2d
