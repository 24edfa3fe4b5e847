#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "attn2d/runtime/world.hpp"
#include "attn2d/schedule/program/operation.hpp"

namespace attn2d {

/// The ranks among which a stream transfers: for NCCL, a communicator.
struct StreamGroup {
  Stream stream = Stream::kCompute;
  RankGroup group;

  bool operator==(const StreamGroup&) const = default;
};

/// One tensor of a collective with equal pieces, in dense device memory.
struct CollectiveTensor {
  const void* from = nullptr;
  void* to = nullptr;
  DataType type = DataType::kFp32;
  std::int64_t elements = 0;  ///< of the smaller of the two; positive
};

/// Moves device memory between ranks, in the order of the streams of its rank's device.
///
/// The executor calls it from one thread in program order. A verified schedule does not deadlock
/// even if all streams run as one in that order, which is what several NCCL communicators need.
class Transport {
 public:
  Transport() = default;
  Transport(const Transport&) = delete;
  Transport& operator=(const Transport&) = delete;
  virtual ~Transport() = default;

  /// Queues sends and receives that progress together. They match in order for each peer and
  /// stream. There is at least one, none is empty, and each peer is another rank of the group,
  /// which has been announced.
  virtual void exchange(const StreamGroup& where, std::span<const Message> sends,
                        std::span<const Message> receives) = 0;

  /// Without collectives of its own, a transport is given their ring form as exchanges.
  virtual bool has_collectives() const { return false; }
  /// Called by all ranks at once, with nothing queued and with the same list: the groups of every
  /// rank, in one order. A later call, for another schedule, may repeat some.
  virtual void announce(const std::vector<StreamGroup>& /*groups*/) {}
  /// Queues an all-gather, reduce-scatter or all-reduce on an announced group, of several tensors
  /// that progress together.
  virtual void collective(const StreamGroup& /*where*/, CollectiveKind /*kind*/,
                          std::span<const CollectiveTensor> /*tensors*/) {}

  /// Called by all ranks together. Holds back the compute stream until every rank's has come this
  /// far, so that an event after it counts no host's lateness. Only queueing may precede `finish`.
  virtual void line_up() = 0;
  /// Waits for everything on the device's streams, kernels included. Throws RunError on a failure
  /// or past the world's timeout. Either way, queued work no longer touches memory afterwards.
  virtual void finish() = 0;
};

}  // namespace attn2d
