#include "attn2d/runtime/transport/thread_world.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

namespace attn2d {
namespace {

/// A send that waits for its receiver, who copies straight from the sender's memory.
struct Offer {
  enum class State : std::uint8_t { kOpen, kCopying, kTaken };

  int sender = 0;
  Message message;
  State state = State::kOpen;
};

/// One rank's end of one channel.
struct Mailbox {
  std::vector<Offer*> offers;  ///< to this rank, oldest first
  std::condition_variable changed;
  int awaited_peer = -1;  ///< while its thread sleeps
};

/// What the ranks of a process share. `mutex` guards all of it.
struct PostOffice {
  explicit PostOffice(int ranks) : mailboxes(ranks) {}

  void fail(const std::exception_ptr& error) {
    const std::lock_guard lock(mutex);
    if (!failure) failure = error;
    for (auto& channels : mailboxes) {
      for (Mailbox& mailbox : channels) mailbox.changed.notify_all();
    }
  }

  std::mutex mutex;
  std::vector<std::array<Mailbox, kChannelCount>> mailboxes;
  std::exception_ptr failure;  ///< the first
};

/// One call of World::exchange. However it ends, no other rank refers to its memory afterwards.
class Handover {
 public:
  Handover(PostOffice& office, int rank, int channel, std::span<const Message> sends,
           std::span<const Message> receives)
      : office_(office),
        rank_(rank),
        channel_(channel),
        lock_(office.mutex),
        wanted_(receives.begin(), receives.end()) {
    offers_.reserve(sends.size());
    for (const Message& send : sends) {
      mailbox(send.peer).offers.push_back(&offers_.emplace_back(Offer{rank, send}));
      mailbox(send.peer).changed.notify_all();
    }
  }

  ~Handover() {
    for (Offer& offer : offers_) {
      if (offer.state == Offer::State::kOpen)
        std::erase(mailbox(offer.message.peer).offers, &offer);
    }
    for (const Offer& offer : offers_) {
      mailbox(rank_).changed.wait(lock_, [&] { return offer.state != Offer::State::kCopying; });
    }
  }

  /// Returns -1 when all is done, or else the peer that kept it waiting past the deadline.
  int complete(std::chrono::steady_clock::time_point deadline) {
    Mailbox& own = mailbox(rank_);
    while (true) {
      if (office_.failure) throw RunError("stopped because another rank failed");
      if (take_an_offer()) continue;
      const int peer = missing_peer();
      if (peer < 0) return peer;
      own.awaited_peer = peer;
      if (std::chrono::steady_clock::now() >= deadline) return peer;
      own.changed.wait_until(lock_, deadline);
      own.awaited_peer = -1;
    }
  }

 private:
  Mailbox& mailbox(int rank) { return office_.mailboxes[rank][channel_]; }

  int missing_peer() const {
    if (!wanted_.empty()) return wanted_.front().peer;
    for (const Offer& offer : offers_) {
      if (offer.state != Offer::State::kTaken) return offer.message.peer;
    }
    return -1;
  }

  bool take_an_offer() {
    std::vector<Offer*>& offers = mailbox(rank_).offers;
    for (auto found = offers.begin(); found != offers.end(); ++found) {
      Offer& offer = **found;
      const auto wanted = std::find_if(wanted_.begin(), wanted_.end(), [&](const Message& message) {
        return message.peer == offer.sender;
      });
      if (wanted == wanted_.end()) continue;
      const Message receive = *wanted;
      if (receive.bytes != offer.message.bytes) {
        throw RunError(fmt::format("rank {} sent {} bytes where rank {} expected {}", offer.sender,
                                   offer.message.bytes, rank_, receive.bytes));
      }
      wanted_.erase(wanted);
      offers.erase(found);
      copy(offer, receive.data);
      return true;
    }
    return false;
  }

  void copy(Offer& offer, void* to) {
    offer.state = Offer::State::kCopying;
    lock_.unlock();
    if (offer.message.bytes > 0) std::memcpy(to, offer.message.data, offer.message.bytes);
    lock_.lock();
    offer.state = Offer::State::kTaken;
    mailbox(offer.sender).changed.notify_all();
  }

  PostOffice& office_;
  int rank_;
  int channel_;
  std::unique_lock<std::mutex> lock_;
  std::vector<Message> wanted_;
  std::vector<Offer> offers_;
};

class ThreadWorld final : public World {
 public:
  ThreadWorld(PostOffice& office, int rank, double timeout_s)
      : World(rank, static_cast<int>(office.mailboxes.size()), timeout_s), office_(office) {}

  const char* name() const override { return "threads"; }

  void exchange(int channel, std::span<const Message> sends,
                std::span<const Message> receives) override {
    const int late = Handover(office_, rank(), channel, sends, receives).complete(deadline());
    if (late >= 0) give_up(fmt::format("rank {}{}", late, root_of_delay(late)));
  }

  void give_up(const std::string& waiting_for) override {
    const std::string message = timeout_message(waiting_for);
    office_.fail(std::make_exception_ptr(RunError(message)));
    throw RunError(message);
  }

  void check_alive() override {
    const std::lock_guard lock(office_.mutex);
    if (office_.failure) throw RunError("stopped because another rank failed");
  }

 private:
  /// Follows who waits for whom, to a rank that waits for nobody.
  std::string root_of_delay(int late) {
    const std::lock_guard lock(office_.mutex);
    int culprit = late;
    for (int hop = 0; hop < size(); ++hop) {
      const auto& channels = office_.mailboxes[culprit];
      const auto waiting = std::find_if(channels.begin(), channels.end(),
                                        [](const Mailbox& box) { return box.awaited_peer >= 0; });
      if (waiting == channels.end()) return fmt::format("; rank {} is still busy", culprit);
      culprit = waiting->awaited_peer;
    }
    return "; the ranks wait for each other";
  }

  PostOffice& office_;
};

}  // namespace

void run_on_threads(int ranks, double timeout_s, const std::function<void(World&)>& body) {
  if (ranks < 1 || ranks > kMaxThreadRanks) {
    throw InputError(fmt::format("one process runs 1 to {} ranks, not {}; start more with mpirun",
                                 kMaxThreadRanks, ranks));
  }
  PostOffice office(ranks);
  const auto run_rank = [&](int rank) {
    try {
      ThreadWorld world(office, rank, timeout_s);
      body(world);
    } catch (...) {
      office.fail(std::current_exception());
    }
  };
  std::vector<std::jthread> threads;
  try {
    for (int rank = 0; rank < ranks; ++rank) threads.emplace_back(run_rank, rank);
  } catch (const std::system_error& error) {
    office.fail(std::make_exception_ptr(InputError(
        fmt::format("cannot start {} threads ({}); lower --ranks", ranks, error.what()))));
  }
  threads.clear();  // waits for them
  if (office.failure) std::rethrow_exception(office.failure);
}

}  // namespace attn2d
