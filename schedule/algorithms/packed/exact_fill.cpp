#include "attn2d/schedule/algorithms/packed/exact_fill.hpp"

#include <algorithm>
#include <random>

namespace attn2d::packed {
namespace {

/// The ranks of a group can pass its document's tokens to each other: any number within a cell, and
/// between cells so few that their work stays even.
class Passing {
 public:
  Passing(std::vector<Assigned>& all, std::vector<std::int64_t>& room)
      : room_(room), groups_of_(room.size()) {
    constexpr int kSharesOfCell = 32;
    for (Assigned& assigned : all) {
      const GroupShape shape = assigned.group.shape;
      if (shape.size() == 1) continue;
      for (int index = 0; index < shape.size(); ++index) {
        groups_of_[assigned.first_rank + index].push_back(static_cast<int>(groups_.size()));
      }
      const std::int64_t length = assigned.document.end - assigned.document.begin;
      groups_.push_back(
          {&assigned, std::vector(shape.grid.size(), length / shape.grid.size() / kSharesOfCell)});
    }
  }

  void relieve(int rank) {
    while (room_[rank] < 0 && pass_along_shortest_path(rank)) {
    }
  }

 private:
  struct Group {
    Assigned* assigned;
    std::vector<std::int64_t> allowance;  ///< what each cell may still give to others

    std::int64_t& owned(int rank) const { return assigned->owned[rank - assigned->first_rank]; }
    int cell_of(int rank) const {
      return assigned->group.shape.cell_of(rank - assigned->first_rank);
    }
    std::int64_t most(int from, int to) const {
      return cell_of(from) == cell_of(to) ? owned(from)
                                          : std::min(owned(from), allowance[cell_of(from)]);
    }
  };
  struct Arrival {
    int from = -1;
    Group* through = nullptr;
    std::int64_t tokens = 0;
  };

  bool pass_along_shortest_path(int start) {
    std::vector<Arrival> arrivals(room_.size());
    std::vector<bool> crossed(groups_.size());
    arrivals[start].tokens = -room_[start];
    std::vector<int> reached{start};
    for (std::size_t next = 0; next < reached.size(); ++next) {
      const int rank = reached[next];
      if (room_[rank] > 0) {
        pass_back(arrivals, rank, std::min(room_[rank], arrivals[rank].tokens));
        return true;
      }
      for (const int index : groups_of_[rank]) {
        Group& group = groups_[index];
        if (crossed[index] || group.owned(rank) == 0) continue;
        crossed[index] = true;
        const int first = group.assigned->first_rank;
        for (int other = first; other < first + group.assigned->group.shape.size(); ++other) {
          if (arrivals[other].tokens > 0 || group.most(rank, other) == 0) continue;
          arrivals[other] = {rank, &group,
                             std::min(arrivals[rank].tokens, group.most(rank, other))};
          reached.push_back(other);
        }
      }
    }
    return false;
  }

  void pass_back(const std::vector<Arrival>& arrivals, int to, std::int64_t tokens) {
    room_[to] -= tokens;
    for (; arrivals[to].from >= 0; to = arrivals[to].from) {
      const int from = arrivals[to].from;
      Group& group = *arrivals[to].through;
      group.owned(from) -= tokens;
      group.owned(to) += tokens;
      group.allowance[group.cell_of(from)] -= tokens;
      group.allowance[group.cell_of(to)] += tokens;
    }
    room_[to] += tokens;
  }

  std::vector<std::int64_t>& room_;
  std::vector<Group> groups_;
  std::vector<std::vector<int>> groups_of_;  ///< by rank
};

class Trading {
 public:
  Trading(std::vector<Assigned>& all, std::vector<std::int64_t>& room)
      : room_(room), held_(room_.size()) {
    for (Assigned& assigned : all) {
      if (assigned.group.shape.size() > 1 || assigned.borrowed.front() > 0) continue;
      shortest_first_.push_back(&assigned);
    }
    std::ranges::reverse(shortest_first_);
    for (Assigned* document : shortest_first_) held_[document->first_rank].push_back(document);
  }

  void borrow_the_rest() {
    for (Assigned* document : shortest_first_) {
      std::int64_t& room = room_[document->first_rank];
      const std::int64_t tokens = std::clamp<std::int64_t>(-room, 0, length_of(document));
      document->owned.front() -= tokens;
      document->borrowed.front() += tokens;
      room += tokens;
    }
  }

  /// With a rank that has room, for as many tokens as it can. Failing that, it passes some of its
  /// excess to any rank, whose documents may suit better.
  bool trade_from(int rank) {
    constexpr int kMostTried = 32;
    const std::int64_t excess = -room_[rank];
    Assigned* given = nullptr;
    Assigned* taken = nullptr;
    std::pair<std::int64_t, std::int64_t> best{0, -1};  // tokens relieved, then by lot
    for (Assigned* own : held_[rank]) {
      auto other =
          std::ranges::lower_bound(shortest_first_, length_of(own) - excess, {}, length_of);
      const auto shorter_end =
          std::ranges::lower_bound(shortest_first_, length_of(own), {}, length_of);
      if (shorter_end - other > kMostTried) other = shorter_end - kMostTried;
      for (; other != shorter_end; ++other) {
        if ((*other)->first_rank == rank) continue;
        const std::int64_t moved = length_of(own) - length_of(*other);
        const std::pair<std::int64_t, std::int64_t> merit{
            std::clamp<std::int64_t>(room_[(*other)->first_rank], 0, moved), lots_()};
        if (merit <= best) continue;
        best = merit;
        given = own;
        taken = *other;
      }
    }
    if (given == nullptr) return false;
    const int other_rank = taken->first_rank;
    move(given, other_rank);
    move(taken, rank);
    return true;
  }

 private:
  static std::int64_t length_of(const Assigned* document) { return document->owned.front(); }

  void move(Assigned* document, int to_rank) {
    std::erase(held_[document->first_rank], document);
    room_[document->first_rank] += length_of(document);
    document->first_rank = to_rank;
    held_[to_rank].push_back(document);
    room_[to_rank] -= length_of(document);
  }

  std::vector<std::int64_t>& room_;
  std::vector<Assigned*> shortest_first_;
  std::vector<std::vector<Assigned*>> held_;  ///< by rank
  std::minstd_rand lots_;                     ///< the same on every rank
};

}  // namespace

void fill_exactly(std::vector<Assigned>& all, std::vector<std::int64_t> room) {
  constexpr int kRounds = 300;
  Passing passing(all, room);
  Trading trading(all, room);
  bool traded = true;
  for (int round = 0; round < kRounds && traded; ++round) {
    traded = false;
    for (int rank = 0; rank < std::ssize(room); ++rank) {
      passing.relieve(rank);
      if (room[rank] < 0 && trading.trade_from(rank)) traded = true;
    }
  }
  trading.borrow_the_rest();
}

}  // namespace attn2d::packed
