#include "attn2d/runtime/transport/mpi_world.hpp"

#include <fmt/core.h>
#include <mpi.h>
#include <sys/prctl.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <condition_variable>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <thread>

namespace attn2d {
namespace {

/// MPI counts in `int`, so longer messages are cut.
constexpr std::int64_t kLongestMpiMessageBytes = std::int64_t{1} << 30;

// MPI's own waits spin, which would take cores from the kernels. Ours sleep between polls, for an
// eighth of the time waited so far and within these bounds.
constexpr std::chrono::nanoseconds kShortestNap = std::chrono::microseconds(2);
constexpr std::chrono::nanoseconds kLongestNap = std::chrono::milliseconds(1);

// A rank whose wait runs out calls the roll, since the rank that it waits for may only be waiting
// for another. Each rank answers from a thread of its own.
constexpr int kRollCallTag = kChannelCount;
constexpr int kPresentTag = kChannelCount + 1;
constexpr double kAnswerPeriodS = 0.1;
constexpr auto kRollCallTime = std::chrono::seconds(1);

/// Calls are serialised here, because MPI_THREAD_MULTIPLE is slow or missing on some fabrics.
std::mutex mpi_mutex;

void print_failure(const std::string& message) {
  fmt::print(stderr, "attn2drun: {}\n", message);
  std::fflush(stderr);
}

/// Calls `action` after every `period_s`, until the thread is destroyed.
std::jthread repeat_every(double period_s, const std::function<void()>& action) {
  return std::jthread([=](const std::stop_token& stop) {
    const std::chrono::duration<double> period(period_s);
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any sleep;
    while (!sleep.wait_for(lock, stop, period, [&] { return stop.stop_requested(); })) action();
  });
}

/// Ends the process unless it is destroyed in time, for MPI calls that take no deadline.
std::jthread deadline_for(const char* call, double timeout_s) {
  return repeat_every(timeout_s, [=] {
    print_failure(fmt::format("waited {:g} s for the other ranks in {}", timeout_s, call));
    std::_Exit(1);
  });
}

/// By default Linux lets a sleep last 50 us longer, which is more than a short transfer takes.
void nap(std::chrono::nanoseconds time) {
  [[maybe_unused]] thread_local const int status = prctl(PR_SET_TIMERSLACK, 1UL);
  std::this_thread::sleep_for(time);
}

/// Requests, and the peer of each.
struct MpiRequests {
  std::vector<MPI_Request> handles;
  std::vector<int> peers;
  std::size_t completed = 0;  ///< from the front

  MPI_Request* add(int peer) {
    peers.push_back(peer);
    return &handles.emplace_back(MPI_REQUEST_NULL);
  }
};

class MpiWorld final : public World {
 public:
  MpiWorld(int rank, int size, double timeout_s) : World(rank, size, timeout_s) {
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
    answering_ = repeat_every(kAnswerPeriodS, [this] { answer_roll_calls(); });
  }

  ~MpiWorld() override {
    answering_ = {};
    const std::jthread limit = deadline_for("MPI_Finalize", timeout_s());
    MPI_Finalize();
  }

  const char* name() const override { return "mpi"; }

  std::string library() const override {
    std::array<char, MPI_MAX_LIBRARY_VERSION_STRING> text{};
    int length = 0;
    const std::lock_guard lock(mpi_mutex);
    MPI_Get_library_version(text.data(), &length);
    std::replace(text.begin(), text.end(), '\t', ' ');
    const std::string whole = text.data();
    return whole.substr(0, whole.find_first_of(",\n"));
  }

  void exchange(int channel, std::span<const Message> sends,
                std::span<const Message> receives) override {
    MpiRequests requests;
    for (const Message& message : receives) post(MPI_Irecv, message, channel, requests);
    // A schedule's sends end on delivery. Buffered, they would share the link with the next step's.
    const auto send = channel == kControlChannel ? MPI_Isend : MPI_Issend;
    for (const Message& message : sends) post(send, message, channel, requests);

    const auto start = std::chrono::steady_clock::now();
    const auto limit = deadline();
    for (int late = first_late_peer(requests); late >= 0; late = first_late_peer(requests)) {
      const auto now = std::chrono::steady_clock::now();
      if (now >= limit) give_up(fmt::format("rank {}", late));
      nap(std::clamp((now - start) / 8, kShortestNap, kLongestNap));
    }
  }

  void give_up(const std::string& waiting_for) override {
    // Never unlocked: of this rank's threads, one reports and the others wait for the end.
    giving_up_.lock();
    const std::vector<int> absent = call_roll();
    // Likewise the lowest of the ranks that gave up reports, unless it fails to.
    if (lower_rank_calls_roll_) std::this_thread::sleep_for(4 * kRollCallTime);
    abort_mpi_job(timeout_message(waiting_for) + describe_absent(absent));
  }

 private:
  template <typename Start>
  void post(Start start, const Message& message, int tag, MpiRequests& requests) {
    std::int64_t done = 0;
    do {
      const std::int64_t bytes = std::min(message.bytes - done, kLongestMpiMessageBytes);
      std::unique_lock lock(mpi_mutex);
      const int status =
          start(static_cast<char*>(message.data) + done, static_cast<int>(bytes), MPI_BYTE,
                message.peer, tag, MPI_COMM_WORLD, requests.add(message.peer));
      lock.unlock();
      require_success(status, message.peer);
      done += bytes;
    } while (done < message.bytes);
  }

  /// Lets MPI progress. Returns the peer of the first request still open, or -1.
  int first_late_peer(MpiRequests& requests) {
    for (; requests.completed < requests.handles.size(); ++requests.completed) {
      const int peer = requests.peers[requests.completed];
      int done = 0;
      std::unique_lock lock(mpi_mutex);
      const int status = MPI_Test(&requests.handles[requests.completed], &done, MPI_STATUS_IGNORE);
      lock.unlock();
      require_success(status, peer);
      if (done == 0) return peer;
    }
    return -1;
  }

  void require_success(int status, int peer) const {
    if (status == MPI_SUCCESS) return;
    std::array<char, MPI_MAX_ERROR_STRING> text{};
    int length = 0;
    MPI_Error_string(status, text.data(), &length);
    abort_mpi_job(fmt::format("rank {} lost rank {}: {}", rank(), peer, text.data()));
  }

  /// Sends an empty message and does not wait for it. `mpi_mutex` is held.
  static void signal(int peer, int tag) {
    MPI_Request request = MPI_REQUEST_NULL;
    if (MPI_Isend(nullptr, 0, MPI_BYTE, peer, tag, MPI_COMM_WORLD, &request) == MPI_SUCCESS) {
      MPI_Request_free(&request);
    }
  }

  /// The senders of the signals that have arrived. `mpi_mutex` is held.
  static std::vector<int> take_signals(int tag) {
    std::vector<int> senders;
    while (true) {
      int found = 0;
      MPI_Status status;
      MPI_Iprobe(MPI_ANY_SOURCE, tag, MPI_COMM_WORLD, &found, &status);
      if (found == 0) return senders;
      MPI_Recv(nullptr, 0, MPI_BYTE, status.MPI_SOURCE, tag, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
      senders.push_back(status.MPI_SOURCE);
    }
  }

  void answer_roll_calls() {
    const std::lock_guard lock(mpi_mutex);
    for (const int caller : take_signals(kRollCallTag)) {
      if (caller < rank()) lower_rank_calls_roll_ = true;
      signal(caller, kPresentTag);
    }
  }

  /// The ranks that do not answer.
  std::vector<int> call_roll() {
    std::vector<int> absent;
    std::unique_lock lock(mpi_mutex);
    for (int peer = 0; peer < size(); ++peer) {
      if (peer == rank()) continue;
      signal(peer, kRollCallTag);
      absent.push_back(peer);
    }
    const auto end = std::chrono::steady_clock::now() + kRollCallTime;
    while (std::chrono::steady_clock::now() < end) {
      lock.unlock();
      std::this_thread::sleep_for(kLongestNap);
      answer_roll_calls();
      lock.lock();
      for (const int present : take_signals(kPresentTag)) std::erase(absent, present);
    }
    return absent;
  }

  static std::string describe_absent(const std::vector<int>& absent) {
    if (absent.empty()) return "; every rank still answers, so the run may need a longer --timeout";
    std::string text;
    for (const int peer : absent) text += fmt::format("; rank {} does not answer", peer);
    return text;
  }

  std::mutex giving_up_;
  std::atomic<bool> lower_rank_calls_roll_ = false;
  std::jthread answering_;
};

}  // namespace

std::unique_ptr<World> join_mpi_job(double timeout_s) {
  int thread_level = 0;
  {
    const std::jthread limit = deadline_for("MPI_Init", timeout_s);
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_SERIALIZED, &thread_level);
  }
  int rank = 0;
  int size = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  if (thread_level < MPI_THREAD_SERIALIZED) {
    abort_mpi_job("this MPI library cannot be called from several threads");
  }
  return std::make_unique<MpiWorld>(rank, size, timeout_s);
}

void abort_mpi_job(const std::string& message) {
  const std::lock_guard lock(mpi_mutex);
  print_failure(message);
  MPI_Abort(MPI_COMM_WORLD, 1);
  std::_Exit(1);
}

}  // namespace attn2d
