#pragma once

#include <chrono>
#include <cstdint>
#include <cstring>
#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "attn2d/support/errors.hpp"

namespace attn2d {

struct Message {
  int peer = 0;
  void* data = nullptr;
  std::int64_t bytes = 0;
};

/// Messages match only within a channel. Each stream has the channel of its number, and the
/// functions below use the last.
inline constexpr int kChannelCount = 4;
inline constexpr int kControlChannel = kChannelCount - 1;

/// One rank's link to the others in host memory: threads of one process, or MPI processes.
class World {
 public:
  World(const World&) = delete;
  World& operator=(const World&) = delete;
  virtual ~World() = default;

  int rank() const { return rank_; }
  int size() const { return size_; }
  /// The longest that any one wait may take.
  double timeout_s() const { return timeout_s_; }
  void set_timeout(double timeout_s) { timeout_s_ = timeout_s; }

  /// "threads" or "mpi".
  virtual const char* name() const = 0;
  /// As in "Open MPI v4.1.4"; empty for threads.
  virtual std::string library() const { return {}; }
  /// Sends and receives that progress together; returns when all are done. They match in order for
  /// each peer and channel. Each channel may have its own calling thread.
  virtual void exchange(int channel, std::span<const Message> sends,
                        std::span<const Message> receives) = 0;
  /// For a wait that has passed its deadline: ends the job, naming the ranks that no longer answer.
  /// `waiting_for` completes "waited 30 s for ...". Throws RunError, or ends the process.
  [[noreturn]] virtual void give_up(const std::string& waiting_for) = 0;
  /// For a caller that polls something else: throws RunError if another rank is known to have
  /// failed.
  virtual void check_alive() {}

 protected:
  World(int rank, int size, double timeout_s) : rank_(rank), size_(size), timeout_s_(timeout_s) {}

  /// Of a wait that starts now.
  std::chrono::steady_clock::time_point deadline() const;
  std::string timeout_message(const std::string& waiting_for) const;

 private:
  int rank_;
  int size_;
  double timeout_s_;
};

// All ranks call the following together.

void barrier(World& world);
/// Every rank gets rank 0's `bytes`.
std::string broadcast(World& world, std::string bytes);
/// Rank 0 gets every rank's `bytes`, in order; the others get nothing.
std::vector<std::string> gather(World& world, const std::string& bytes);
std::vector<std::string> all_gather(World& world, const std::string& bytes);
/// Gives `bytes[r]` to rank r, and returns what each rank gave this one. The lists are equally long
/// on all ranks; ranks past their end get nothing.
std::vector<std::string> all_to_all(World& world, std::vector<std::string> bytes);

/// Appends plain values to a message for the functions above.
template <typename Value>
void append_values(std::string& bytes, std::span<const Value> values) {
  static_assert(std::is_trivially_copyable_v<Value>);
  if (values.empty()) return;
  bytes.append(reinterpret_cast<const char*>(values.data()), values.size_bytes());
}

/// Takes plain values off the front of a message.
template <typename Value>
std::vector<Value> take_values(std::string_view& bytes, std::size_t count) {
  std::vector<Value> values(count);
  if (count > 0) std::memcpy(values.data(), bytes.data(), count * sizeof(Value));
  bytes.remove_prefix(count * sizeof(Value));
  return values;
}

/// The values of every rank, one rank after another.
template <typename Value>
std::vector<Value> all_gather_values(World& world, const std::vector<Value>& values) {
  std::string mine;
  append_values<Value>(mine, values);
  std::string joined;
  for (const std::string& part : all_gather(world, mine)) joined += part;
  std::string_view rest = joined;
  return take_values<Value>(rest, joined.size() / sizeof(Value));
}

/// Element by element, the largest over the ranks, which give equally many values.
std::vector<double> largest_over_ranks(World& world, std::vector<double> values);

/// A failure that every rank knows of, so that the job can end in good order.
class AgreedFailure : public RunError {
 public:
  using RunError::RunError;
};

/// Runs `step`, which must not communicate. If it throws on any rank, all ranks throw the error of
/// the lowest such rank: Infeasible and InputError as they are, lack of memory as InputError, and
/// others as AgreedFailure.
void agree(World& world, const std::function<void()>& step);
/// As `agree`, for a step that rank 0 alone takes.
void on_rank_0(World& world, const std::function<void()>& step);

/// How ranks share nodes, which are told apart by host name.
struct NodeLayout {
  int nodes = 1;
  int local_rank = 0;   ///< this rank's place among those of its node
  int local_ranks = 1;  ///< on this rank's node
  /// Neighbouring ranks on each node; 1 unless all nodes hold equal runs of neighbours.
  int ranks_per_node = 1;
  std::vector<int> node_of_rank;
};
NodeLayout find_node_layout(World& world);

}  // namespace attn2d
