#pragma once

#include <nccl.h>

#include <functional>
#include <vector>

#include "attn2d/runtime/cuda/streams.hpp"
#include "attn2d/runtime/transport.hpp"

namespace attn2d::cuda {

/// As in NCCL_VERSION; 0 if the library does not say.
int nccl_version();
/// Whether this NCCL crashes (2.23 to 2.25) or may hang (2.26) unless its communicators block.
bool needs_blocking_communicators(int version);

/// NCCL runs a communicator's operations one after another and shares its channels out by its size,
/// so each stream has a communicator for each group that it transfers in. Where NCCL allows, none
/// blocks, so that connecting has a deadline too. The first failure aborts them all.
class NcclTransport final : public Transport {
 public:
  /// Called by all ranks together.
  NcclTransport(World& world, const Streams& streams);
  ~NcclTransport() override;

  void exchange(const StreamGroup& where, std::span<const Message> sends,
                std::span<const Message> receives) override;

  bool has_collectives() const override { return true; }
  void announce(const std::vector<StreamGroup>& groups) override;
  void collective(const StreamGroup& where, CollectiveKind kind,
                  std::span<const CollectiveTensor> tensors) override;

  void line_up() override;
  void finish() override;

 private:
  struct Communicator {
    StreamGroup where;
    ncclComm_t handle = nullptr;
  };

  StreamGroup line_up_group() const { return {Stream::kCompute, {0, 1, world_.size()}}; }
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
  Gate gate_;
  Owned<void*, cudaFree> line_up_token_;     ///< one float, whose value means nothing
  std::vector<Communicator> communicators_;  ///< in the order of opening, which all ranks share
};

}  // namespace attn2d::cuda
