#pragma once

#include <condition_variable>
#include <list>
#include <memory>
#include <mutex>

#include "attn2d/runtime/cuda/streams.hpp"
#include "attn2d/runtime/transport.hpp"

namespace attn2d::cuda {

/// The sends that wait for their receivers, among the threads of one process.
struct PendingSends {
  struct Send {
    int sender = 0;
    Stream stream = Stream::kCompute;
    Message message;
    cudaStream_t sender_stream = nullptr;
    cudaEvent_t ready = nullptr;  ///< reached once the message is written
  };

  std::mutex mutex;
  std::condition_variable changed;
  std::list<Send> sends;  ///< oldest first
};

/// For ranks that are threads on one GPU, which NCCL refuses. A receiver copies on its own stream,
/// and events order that after the sender's earlier work and before its later work. Hosts wait
/// until their peers have queued a transfer, never until the GPU has run it.
class CopyTransport final : public Transport {
 public:
  CopyTransport(World& world, const Streams& streams, std::shared_ptr<PendingSends> pending);

  void exchange(const StreamGroup& where, std::span<const Message> sends,
                std::span<const Message> receives) override;
  void line_up() override { barrier(world_); }
  void finish() override { check(streams_.synchronize(), "running a kernel"); }

 private:
  /// Queues the copies of those of `wanted` that have been sent, and takes them off it.
  void receive_sent(Stream stream, std::list<Message>& wanted);

  World& world_;
  const Streams& streams_;
  std::shared_ptr<PendingSends> pending_;
  Owned<cudaEvent_t, cudaEventDestroy> ready_, copied_;
};

}  // namespace attn2d::cuda
