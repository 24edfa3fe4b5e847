#include "attn2d/schedule/algorithms/packed/exact_fill.hpp"

#include <algorithm>
#include <random>

namespace attn2d::packed {
namespace {

class Trading {
 public:
  Trading(std::vector<Assigned>& all, std::vector<std::int64_t> room)
      : room_(std::move(room)), held_(room_.size()) {
    for (auto assigned = all.rbegin(); assigned != all.rend(); ++assigned) {
      if (assigned->shape.size() > 1 || assigned->borrowed.front() > 0) continue;
      shortest_first_.push_back(&*assigned);
      held_[assigned->first_rank].push_back(&*assigned);
    }
  }

  void trade() {
    constexpr int kRounds = 300;
    for (int round = 0; round < kRounds; ++round) {
      bool traded = false;
      for (int rank = 0; rank < std::ssize(room_); ++rank) {
        if (room_[rank] < 0 && trade_from(rank)) traded = true;
      }
      if (!traded) return;
    }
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

 private:
  static std::int64_t length_of(const Assigned* document) { return document->owned.front(); }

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

  void move(Assigned* document, int to_rank) {
    std::erase(held_[document->first_rank], document);
    room_[document->first_rank] += length_of(document);
    document->first_rank = to_rank;
    held_[to_rank].push_back(document);
    room_[to_rank] -= length_of(document);
  }

  std::vector<std::int64_t> room_;
  std::vector<Assigned*> shortest_first_;
  std::vector<std::vector<Assigned*>> held_;  ///< by rank
  std::minstd_rand lots_;                     ///< the same on every rank
};

}  // namespace

void fill_exactly(std::vector<Assigned>& all, std::vector<std::int64_t> room) {
  Trading trading(all, std::move(room));
  trading.trade();
  trading.borrow_the_rest();
}

}  // namespace attn2d::packed
