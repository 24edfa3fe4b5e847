#pragma once

#include <nccl.h>

#include <functional>
#include <vector>

#include "attn2d/runtime/cuda/streams.hpp"
#include "attn2d/runtime/transport.hpp"

namespace attn2d::cuda {

/// NCCL runs a communicator's operations one after another, so each stream has communicators of its
/// own: one of all ranks, for sends and receives, and one for each group with collectives. None of
/// them blocks, so that connecting has a deadline too. The first failure aborts them all.
class NcclTransport final : public Transport {
 public:
  /// Called by all ranks together.
  NcclTransport(World& world, const Streams& streams);
  ~NcclTransport() override;

  void exchange(Stream stream, std::span<const Message> sends,
                std::span<const Message> receives) override;

  bool has_collectives() const override { return true; }
  void announce(const std::vector<StreamGroup>& groups) override;
  void collective(const StreamGroup& where, CollectiveKind kind,
                  std::span<const DenseTensor> tensors) override;

  void finish() override;

 private:
  struct Communicator {
    StreamGroup where;
    ncclComm_t handle = nullptr;
  };

  StreamGroup all_ranks_on(Stream stream) const { return {stream, {0, 1, world_.size()}}; }
  /// Null if this rank has none for the group.
  ncclComm_t find(const StreamGroup& where) const;
  /// Leaves this rank with exactly the communicators for `groups` that it is a member of.
  void keep_only(const std::vector<StreamGroup>& groups);
  void open(const StreamGroup& where, const ncclUniqueId& id);
  void close(ncclComm_t handle);

  /// Makes `calls` as one NCCL group, and returns once that is on its stream.
  void launch_group(const StreamGroup& where,
                    const std::function<void(ncclComm_t, cudaStream_t)>& calls);
  /// Waits until the last call on a communicator is no longer in progress.
  void settle(ncclComm_t handle, const char* waiting_for);
  void poll_until(const std::function<bool()>& done, const char* waiting_for);
  /// Throws for an error. Returns whether `status` is success, rather than in progress.
  bool check_nccl(ncclResult_t status) const;
  bool is_settled(ncclComm_t handle) const;

  /// If `step` throws, no transfer is left on the GPU.
  void aborting_on_failure(const std::function<void()>& step);
  void abort_all();

  World& world_;
  const Streams& streams_;
  std::vector<Communicator> communicators_;  ///< in the order of opening, which all ranks share
};

}  // namespace attn2d::cuda
