#include "attn2d/runtime/cuda/copy_transport.hpp"

#include <algorithm>
#include <chrono>

namespace attn2d::cuda {

CopyTransport::CopyTransport(World& world, const Streams& streams,
                             std::shared_ptr<PendingSends> pending)
    : world_(world),
      streams_(streams),
      pending_(std::move(pending)),
      ready_(make_event()),
      copied_(make_event()) {}

void CopyTransport::exchange(const StreamGroup& where, std::span<const Message> sends,
                             std::span<const Message> receives) {
  constexpr std::chrono::milliseconds kPauseBetweenChecks{10};
  cudaStream_t stream = streams_[where.stream];
  check(cudaEventRecord(ready_.get(), stream), "recording an event");
  const auto is_own = [&](const PendingSends::Send& send) { return send.sender == world_.rank(); };
  const auto start = std::chrono::steady_clock::now();
  std::list<Message> wanted(receives.begin(), receives.end());

  std::unique_lock lock(pending_->mutex);
  for (const Message& send : sends) {
    pending_->sends.push_back({world_.rank(), where.stream, send, stream, ready_.get()});
  }
  pending_->changed.notify_all();
  try {
    while (true) {
      receive_sent(where.stream, wanted);
      const auto untaken = std::ranges::find_if(pending_->sends, is_own);
      if (wanted.empty() && untaken == pending_->sends.end()) return;
      world_.check_alive();
      const std::chrono::duration<double> waited = std::chrono::steady_clock::now() - start;
      if (waited.count() > world_.timeout_s()) {
        const Message& late = wanted.empty() ? untaken->message : wanted.front();
        world_.give_up(fmt::format("rank {}", late.peer));
      }
      pending_->changed.wait_for(lock, kPauseBetweenChecks);
    }
  } catch (...) {
    // No rank may start to copy from memory that is about to be freed.
    pending_->sends.remove_if(is_own);
    throw;
  }
}

void CopyTransport::receive_sent(Stream stream, std::list<Message>& wanted) {
  cudaStream_t own = streams_[stream];
  wanted.remove_if([&](const Message& receive) {
    const auto send = std::ranges::find_if(pending_->sends, [&](const PendingSends::Send& each) {
      return each.sender == receive.peer && each.message.peer == world_.rank() &&
             each.stream == stream;
    });
    if (send == pending_->sends.end()) return false;
    if (send->message.bytes != receive.bytes) {
      throw RunError(fmt::format("rank {} sent {} bytes where rank {} expected {}", send->sender,
                                 send->message.bytes, world_.rank(), receive.bytes));
    }
    check(cudaStreamWaitEvent(own, send->ready, 0), "joining two streams");
    check(cudaMemcpyAsync(receive.data, send->message.data, receive.bytes, cudaMemcpyDeviceToDevice,
                          own),
          "starting a copy");
    check(cudaEventRecord(copied_.get(), own), "recording an event");
    check(cudaStreamWaitEvent(send->sender_stream, copied_.get(), 0), "joining two streams");
    pending_->sends.erase(send);
    pending_->changed.notify_all();
    return true;
  });
}

}  // namespace attn2d::cuda
