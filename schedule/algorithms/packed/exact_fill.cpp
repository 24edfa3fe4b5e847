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
      : room_(room), groups_of_(room.size()), is_stuck_(room.size()) {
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
    while (room_[rank] < 0 && !is_stuck_[rank]) is_stuck_[rank] = !pass_along_shortest_path(rank);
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
  std::vector<bool> is_stuck_;               ///< for good, since no rank ever gains room
};

class Trading {
 public:
  Trading(std::vector<Assigned>& all, std::vector<std::int64_t>& room)
      : room_(room), held_(room_.size()) {
    for (auto later = all.size(); later > 0; --later) {
      Assigned* const assigned = &all[later - 1];
      if (assigned->group.shape.size() > 1 || assigned->borrowed.front() > 0) continue;
      const int index = static_cast<int>(whole_.size());
      const std::int64_t length = assigned->owned.front();
      const bool repeats = index > 0 && whole_.back().length == length;
      whole_.push_back(
          {assigned, length, assigned->first_rank, repeats ? whole_.back().shorter : index});
      held_[assigned->first_rank].push_back(index);
    }
  }

  void borrow_the_rest() {
    for (const Whole& document : whole_) {
      std::int64_t& room = room_[document.rank];
      const std::int64_t tokens = std::clamp<std::int64_t>(-room, 0, document.length);
      document.assigned->first_rank = document.rank;
      document.assigned->owned.front() -= tokens;
      document.assigned->borrowed.front() += tokens;
      room += tokens;
    }
  }

  /// With a rank that has room, for as many tokens as it can. Failing that, it passes some of its
  /// excess to any rank, whose documents may suit better.
  bool trade_from(int rank) {
    constexpr int kMostTried = 32;
    int given = -1;
    int taken = -1;
    std::pair<std::int64_t, std::int64_t> best{0, -1};  // tokens relieved, then a random number
    for (const int own : held_[rank]) {
      const std::int64_t length = whole_[own].length;
      const int end = whole_[own].shorter;
      int other = end;
      while (other > std::max(end - kMostTried, 0) &&
             whole_[other - 1].length >= length + room_[rank]) {
        --other;
      }
      for (; other < end; ++other) {
        if (whole_[other].rank == rank) continue;
        const std::pair<std::int64_t, std::int64_t> merit{
            std::clamp<std::int64_t>(room_[whole_[other].rank], 0, length - whole_[other].length),
            random_()};
        if (merit <= best) continue;
        best = merit;
        given = own;
        taken = other;
      }
    }
    if (given < 0) return false;
    move(given, whole_[taken].rank);
    move(taken, rank);
    return true;
  }

 private:
  /// A document that one rank owns and works on.
  struct Whole {
    Assigned* assigned;
    std::int64_t length;
    int rank;
    int shorter;  ///< how many are shorter
  };

  void move(int index, int to_rank) {
    Whole& document = whole_[index];
    std::erase(held_[document.rank], index);
    room_[document.rank] += document.length;
    document.rank = to_rank;
    held_[to_rank].push_back(index);
    room_[to_rank] -= document.length;
  }

  std::vector<std::int64_t>& room_;
  std::vector<Whole> whole_;            ///< shortest first
  std::vector<std::vector<int>> held_;  ///< by rank
  std::minstd_rand random_;             ///< the same on every rank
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
