#pragma once

#include <nccl.h>

#include <map>
#include <memory>
#include <utility>
#include <vector>

#include "cuda/double/machine.hpp"

// How NCCL's calls find their counterparts and move data. There are no tags: the n-th send from one
// member to another meets the n-th receive, and the n-th collective everyone's n-th. Nothing is
// buffered: data moves only while all sides are running.
namespace attn2d::emulator {

enum class CallKind : std::uint8_t { kSend, kReceive, kAllGather, kReduceScatter, kAllReduce };

struct Call {
  CallKind kind = CallKind::kSend;
  const void* from = nullptr;
  void* to = nullptr;
  std::size_t count = 0;
  ncclDataType_t type = ncclChar;
  int peer = 0;
  ncclComm_t communicator = nullptr;
  cudaStream_t stream = nullptr;
};

struct Meeting;
/// A sender and a receiver, or {-1, -1} for collectives.
using Route = std::pair<int, int>;

/// What the members of a communicator share.
struct Clique {
  std::vector<ncclComm_t> members;
  std::map<Route, std::vector<std::shared_ptr<Meeting>>> meetings;

  /// Once all members have joined.
  std::vector<int> gpus() const;
};

/// Checks calls and puts them on their stream as one kernel.
void launch_calls(Machine& machine, const std::vector<Call>& calls);

}  // namespace attn2d::emulator

struct ncclComm : attn2d::emulator::Resource {
  ncclUniqueId id{};
  std::shared_ptr<attn2d::emulator::Clique> clique;
  int member = 0;
  int gpu = 0;
  bool blocks = false;
  bool finalized = false;
  ncclResult_t error = ncclSuccess;
  /// While the last call is in progress: does a little of it, and says whether it has ended.
  std::function<bool()> unfinished_call;
  std::map<attn2d::emulator::Route, std::size_t> calls_made;
  /// The machine-wide numbers of its launches that have not ended, oldest first.
  std::deque<std::int64_t> launches;
};
