#include "attn2d/schedule/verify/pass_run.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <set>

#include "attn2d/schedule/verifier.hpp"
#include "attn2d/schedule/verify/collectives.hpp"

namespace attn2d::verification {
namespace {

/// Where a rank is in its pass. Matched transfers are taken out of the current operation.
class Cursor {
 public:
  explicit Cursor(const std::vector<Loop>& loops) : loops_(&loops) { fetch(); }

  bool done() const { return pending_.empty(); }
  Operation& operation() { return pending_.back(); }
  int step() const { return step_; }
  bool in_same_iteration_as(const Cursor& other) const {
    return loop_ == other.loop_ && next_iteration_ == other.next_iteration_;
  }
  template <typename Kind>
  Kind* at() {
    return done() ? nullptr : std::get_if<Kind>(&operation().action);
  }

  void advance() {
    pending_.pop_back();
    ++step_;
    fetch();
  }

 private:
  void fetch() {
    while (pending_.empty() && loop_ < loops_->size()) {
      const Loop& loop = (*loops_)[loop_];
      if (next_iteration_ >= loop.count) {
        ++loop_;
        next_iteration_ = 0;
        continue;
      }
      loop.body(next_iteration_++, pending_);
      std::reverse(pending_.begin(), pending_.end());
    }
  }

  const std::vector<Loop>* loops_;
  std::size_t loop_ = 0;
  int next_iteration_ = 0;
  int step_ = 0;
  Operations pending_;
};

/// Nothing orders the parts of one operation, so none may write what another uses.
void require_distinct_slots(const Operation& operation) {
  const auto* collective = std::get_if<Collective>(&operation.action);
  if (collective && collective->kind == CollectiveKind::kAllReduce) return;
  std::set<int> used;
  for_each_buffer(operation, [&](const Buffer& buffer, Access access) {
    if (!used.insert(buffer.slot).second && access == Access::kWrite) {
      throw Violation(fmt::format("{} is written while the step uses it", to_string(buffer)));
    }
  });
}

class PassRun {
 public:
  PassRun(Pass pass, const std::vector<Program>& programs, std::vector<RankMemory>& memories,
          const Atoms& atoms, const Workload& workload)
      : pass_(pass), memories_(memories), atoms_(atoms), workload_(workload) {
    for (const Program& program : programs) cursors_.emplace_back(program.loops(pass));
    checked_step_.assign(programs.size(), -1);
  }

  void run() {
    for (bool moved = true; moved;) {
      moved = false;
      for (int rank = 0; rank < workload_.ranks; ++rank) {
        while (!cursors_[rank].done() && try_step(rank)) moved = true;
      }
    }
    for (int rank = 0; rank < workload_.ranks; ++rank) {
      if (!cursors_[rank].done()) report_deadlock(rank);
    }
  }

 private:
  std::string where(int rank) const {
    return fmt::format("rank {}, {} step {}", rank,
                       pass_ == Pass::kForward ? "forward" : "backward", cursors_[rank].step());
  }

  /// Whether anything moved.
  bool try_step(int rank) {
    try {
      if (!has_arrived(rank)) {
        check_on_arrival(rank);
        return true;
      }
      return std::visit(Overloaded{[&](Exchange& op) { return try_exchange(rank, op); },
                                   [&](Collective& op) { return try_collective(op); },
                                   [&](auto& local) {
                                     memories_[rank].run(local);
                                     cursors_[rank].advance();
                                     return true;
                                   }},
                        cursors_[rank].operation().action);
    } catch (const Violation& violation) {
      throw VerificationError(fmt::format("{}: {}", where(rank), violation.what()));
    }
  }

  bool has_arrived(int rank) const { return checked_step_[rank] == cursors_[rank].step(); }

  void check_on_arrival(int rank) {
    checked_step_[rank] = cursors_[rank].step();
    require_distinct_slots(cursors_[rank].operation());
    const auto require_peer = [&](int peer) {
      if (peer < 0 || peer >= workload_.ranks || peer == rank) {
        throw Violation(fmt::format("{} is not another rank", peer));
      }
    };
    if (const auto* exchange = cursors_[rank].at<Exchange>()) {
      for (const auto* transfers : {&exchange->sends, &exchange->receives}) {
        for (const Transfer& transfer : *transfers) {
          require_peer(transfer.peer);
          const RankGroup& group = exchange->group;
          if (group.size > 1 && !(group.contains(rank) && group.contains(transfer.peer))) {
            throw Violation(fmt::format("its group lacks it or its peer {}", transfer.peer));
          }
        }
      }
    } else if (const auto* collective = cursors_[rank].at<Collective>()) {
      const RankGroup& group = collective->group;
      const int last = group.rank(group.size - 1);
      if (group.size < 2 || group.first < 0 || last >= workload_.ranks || !group.contains(rank)) {
        throw Violation("the collective's group must hold this rank and at least one other");
      }
      if (collective->on_job_communicator && collective->kind != CollectiveKind::kAllToAll) {
        throw Violation("only an all-to-all can do without a communicator of its own");
      }
    }
  }

  void require_aligned(int rank, int peer) {
    if (cursors_[rank].operation().stream != cursors_[peer].operation().stream ||
        !cursors_[rank].in_same_iteration_as(cursors_[peer])) {
      throw Violation(
          fmt::format("it meets {}, which is on another stream or in another "
                      "iteration; a send or a receive is missing or misplaced",
                      where(peer)));
    }
  }

  /// Completes a send if its peer is waiting for it.
  bool try_send(int rank, const Transfer& send) {
    auto* theirs = has_arrived(send.peer) ? cursors_[send.peer].at<Exchange>() : nullptr;
    if (!theirs) return false;
    const auto receive = std::find_if(theirs->receives.begin(), theirs->receives.end(),
                                      [&](const Transfer& entry) { return entry.peer == rank; });
    if (receive == theirs->receives.end()) return false;
    require_aligned(rank, send.peer);
    if (theirs->group != cursors_[rank].at<Exchange>()->group) {
      throw Violation(fmt::format("{} receives on another communicator", where(send.peer)));
    }
    if (!send.buffer.holds_same_as(receive->buffer)) {
      throw Violation(fmt::format("it sends {}, but {} expects {}", to_string(send.buffer),
                                  where(send.peer), to_string(receive->buffer)));
    }
    memories_[send.peer]
        .write(receive->buffer)
        .take(memories_[rank].read(send.buffer), send.buffer, false);
    theirs->receives.erase(receive);
    return true;
  }

  bool try_exchange(int rank, Exchange& exchange) {
    std::vector<Transfer> unsent;
    for (const Transfer& send : exchange.sends) {
      if (!try_send(rank, send)) unsent.push_back(send);
    }
    const bool moved = unsent.size() < exchange.sends.size();
    exchange.sends = std::move(unsent);
    if (!exchange.sends.empty() || !exchange.receives.empty()) return moved;
    cursors_[rank].advance();
    return true;
  }

  /// A member that is not at a collective of this group, or -1.
  int absent_member(const RankGroup& group) {
    for (int member = 0; member < group.size; ++member) {
      const int peer = group.rank(member);
      const auto* theirs = has_arrived(peer) ? cursors_[peer].at<Collective>() : nullptr;
      if (!theirs || theirs->group != group) return peer;
    }
    return -1;
  }

  bool try_collective(const Collective& collective) {
    const RankGroup group = collective.group;
    if (absent_member(group) >= 0) return false;
    std::vector<Participant> members;
    for (int member = 0; member < group.size; ++member) {
      const int peer = group.rank(member);
      require_aligned(group.first, peer);
      members.push_back({cursors_[peer].at<Collective>(), &memories_[peer]});
    }
    run_collective(members, atoms_, workload_);
    for (int member = 0; member < group.size; ++member) cursors_[group.rank(member)].advance();
    return true;
  }

  /// Follows who waits for whom, to a rank that has finished or round a cycle.
  [[noreturn]] void report_deadlock(int rank) {
    constexpr std::size_t kMostNamed = 4;
    std::vector<std::string> chain;
    std::set<int> visited;
    while (!cursors_[rank].done() && visited.insert(rank).second) {
      const auto* exchange = cursors_[rank].at<Exchange>();
      const bool sending = exchange && !exchange->sends.empty();
      const int peer = exchange ? (sending ? exchange->sends : exchange->receives).front().peer
                                : absent_member(cursors_[rank].at<Collective>()->group);
      const char* wish =
          exchange ? (sending ? "to send to" : "to receive from") : "in a collective for";
      chain.push_back(fmt::format("{} waits {} rank {}", where(rank), wish, peer));
      rank = peer;
    }
    throw VerificationError(
        fmt::format("deadlock: {}, which {}",
                    fmt::join(std::span(chain).last(std::min(chain.size(), kMostNamed)), "; "),
                    cursors_[rank].done() ? "has ended its pass" : "closes a wait cycle"));
  }

  Pass pass_;
  std::vector<RankMemory>& memories_;
  const Atoms& atoms_;
  const Workload& workload_;
  std::vector<Cursor> cursors_;
  std::vector<int> checked_step_;
};

}  // namespace

void run_pass(Pass pass, const std::vector<Program>& programs, std::vector<RankMemory>& memories,
              const Atoms& atoms, const Workload& workload) {
  PassRun(pass, programs, memories, atoms, workload).run();
}

}  // namespace attn2d::verification
