// Each rank must end with its quota of tokens, at about the same time as the others. Long documents
// cost more a token than short ones. So a place for one is judged by what it leaves: whether the
// shorter documents, poured like a fluid, could still fill each rank's room within its spare time.
// They can if, for every cap c on a token's cost, the sum over ranks of min(spare, c x room) covers
// the sum over their tokens of min(cost, c).

#include "attn2d/schedule/algorithms/packed/assignment.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <span>
#include <utility>

#include "attn2d/schedule/algorithms/packed/exact_fill.hpp"
#include "attn2d/schedule/algorithms/packed/group_search.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d::packed {
namespace {

constexpr double kNever = std::numeric_limits<double>::infinity();
constexpr int kCaps = 7;
/// Sums over all ranks are renewed for each long document up to so many ranks, for every second
/// one up to twice as many, and so on.
constexpr int kRanksPerRenewal = 64;

using ByCap = std::array<double, kCaps>;

/// The ranks' side of that condition.
struct Capacity {
  ByCap flops{};
  std::array<int, kCaps> late_ranks{};  ///< those that more time would let take more

  template <int kSign>
  void add(const ByCap& caps, double spare_flops, std::int64_t room) {
#pragma GCC unroll 8
    for (int cap = 0; cap < kCaps; ++cap) {
      const double most = caps[cap] * static_cast<double>(room);
      flops[cap] += kSign * std::min(spare_flops, most);
      late_ranks[cap] += kSign * int{std::signbit(spare_flops - most)};  // `<` would be a branch
    }
  }
};

struct Document {
  Interval positions;
  double flops = 0;

  std::int64_t length() const { return positions.end - positions.begin; }
  double flops_per_token() const { return flops / static_cast<double>(length()); }
};

/// One that may be shared between ranks.
struct LongDocument : Document {
  std::vector<GroupOption> options;
  ByCap caps{};         ///< in FLOPs a token
  ByCap later_flops{};  ///< of the shorter documents, under each cap
  double later_flops_per_token = 0;
};

/// Longest first.
struct Pack {
  std::vector<LongDocument> long_documents;
  std::vector<Document> short_documents;
};

Pack sorted_pack(const Workload& workload, const GroupCosts& costs) {
  std::vector<Document> documents;
  Interval positions;
  for (const std::int64_t end : workload.mask.document_ends()) {
    positions = {positions.end, end};
    documents.push_back({positions, costs.document_flops(positions)});
  }
  std::ranges::stable_sort(documents, std::greater(), &Document::length);

  const auto count = std::ssize(documents);
  std::vector<double> flops_from(count + 1), tokens_from(count + 1);
  for (auto index = count - 1; index >= 0; --index) {
    flops_from[index] = flops_from[index + 1] + documents[index].flops;
    tokens_from[index] = tokens_from[index + 1] + static_cast<double>(documents[index].length());
  }
  constexpr int kShortPerQuota = 6;
  // Any caps will do, and new ones cost a visit to every rank. So similar documents share theirs.
  constexpr double kMostCapExcess = 1.25;
  const int most_sharing = divide_up(workload.ranks, kRanksPerRenewal);
  double top_cap = kNever;
  Pack pack;
  int index = 0;
  for (; index < count && kShortPerQuota * documents[index].length() > token_quota(workload, 0);
       ++index) {
    LongDocument& document = pack.long_documents.emplace_back(LongDocument{
        documents[index], costs.options(documents[index].positions, documents[index].flops)});
    if (index + 1 == count) continue;
    document.later_flops_per_token = flops_from[index + 1] / tokens_from[index + 1];
    const double costliest = documents[index + 1].flops_per_token();
    if (index % most_sharing == 0 || top_cap > kMostCapExcess * costliest) top_cap = costliest;
    for (int cap = 0; cap < kCaps; ++cap) {
      const double most = document.caps[cap] = top_cap / (1 << cap);
      const auto cheaper = std::partition_point(documents.begin() + index + 1, documents.end(),
                                                [&](const Document& later) {
                                                  return later.flops_per_token() > most;
                                                }) -
                           documents.begin();
      document.later_flops[cap] =
          most * (tokens_from[index + 1] - tokens_from[cheaper]) + flops_from[cheaper];
    }
  }
  pack.short_documents.assign(documents.begin() + index, documents.end());
  return pack;
}

std::vector<std::int64_t> token_quotas(const Workload& workload) {
  std::vector<std::int64_t> quotas(workload.ranks);
  for (int rank = 0; rank < workload.ranks; ++rank) quotas[rank] = token_quota(workload, rank);
  return quotas;
}

/// Deals each cell's tokens to its members as evenly as their room allows. Calls take(index in the
/// group, tokens owned, tokens borrowed) once for each rank.
template <typename Take>
void deal(std::int64_t tokens, GroupShape shape, const std::int64_t* room, Take take) {
  const int length = static_cast<int>(tokens);  // for quicker divisions
  const int cells = shape.grid.size();
  std::array<int, kMaxHeads> by_room;
  for (int cell = 0; cell < cells; ++cell) {
    const int share = length / cells + (cell < length % cells ? 1 : 0);
    const std::span members(by_room.data(), shape.members);
    std::int64_t lacking = share;
    for (int member = 0; member < shape.members; ++member) {
      members[member] = shape.index_of(cell, member);
      lacking -= room[members[member]];
    }
    if (lacking > 0) {
      for (int member = 0; member < shape.members; ++member) {
        const Interval loan = even_part(lacking, shape.members, member);
        take(members[member], room[members[member]], loan.end - loan.begin);
      }
      continue;
    }
    if (shape.members > 1) {
      std::ranges::sort(members, {}, [&](int index) { return std::pair(room[index], index); });
    }
    for (int served = 0, left = share; served < shape.members; ++served) {
      const auto owned =
          std::min<std::int64_t>(room[members[served]], left / (shape.members - served));
      take(members[served], owned, 0);
      left -= static_cast<int>(owned);
    }
  }
}

/// Places all documents so that ranks end by a deadline, which it puts off where it must.
class Attempt {
 public:
  /// Gives up once its times add up to `limit_flops`.
  Attempt(const Workload& workload, const GroupCosts& costs, const Pack& pack,
          const PassTimes& proportions, double deadline_flops, double limit_flops)
      : workload_(&workload),
        costs_(&costs),
        pace_(proportions, workload.training),
        deadline_flops_(deadline_flops),
        loads_(workload.ranks),
        spare_flops_(workload.ranks, pace_.spare_flops({}, deadline_flops)),
        room_(token_quotas(workload)),
        search_(workload, costs) {
    for (int rank = 0; rank < workload.ranks; ++rank) search_.set_rank(rank, {}, room_[rank]);
    for (const LongDocument& document : pack.long_documents) {
      if (times_.total_flops() >= limit_flops) return;
      place_long(document);
    }
    put_off_deadline();
    std::vector<double> spare_per_token(workload.ranks);
    for (int rank = 0; rank < workload.ranks; ++rank) {
      spare_per_token[rank] = spare_flops_[rank] / static_cast<double>(room_[rank]);
    }
    for (const Document& document : pack.short_documents) {
      if (times_.total_flops() >= limit_flops) return;
      const int rank = short_place(document, spare_per_token);
      places_.push_back({nullptr, rank});
      add(rank, {document.flops}, document.length());
      spare_per_token[rank] = spare_flops_[rank] / static_cast<double>(room_[rank]);
    }
  }

  /// Until the last rank ends each pass.
  PassTimes times() const { return times_; }

  std::vector<Assigned> assigned(const Pack& pack) const {
    std::vector<Assigned> all;
    all.reserve(places_.size());
    std::vector<std::int64_t> room = token_quotas(*workload_);
    for (const LongDocument& document : pack.long_documents) {
      const auto [option, first] = places_[all.size()];
      const std::vector<std::int64_t> none(option->shape.size());
      Assigned& made = all.emplace_back(Assigned{document.positions, first, *option, none, none});
      deal(document.length(), option->shape, &room[first],
           [&, own_room = &room[first]](int index, std::int64_t owned, std::int64_t borrowed) {
             made.owned[index] = owned;
             made.borrowed[index] = borrowed;
             own_room[index] -= owned;
           });
    }
    for (const Document& document : pack.short_documents) {
      const int rank = places_[all.size()].first_rank;
      all.push_back({document.positions, rank, {{}, {document.flops}}, {document.length()}, {0}});
    }
    fill_exactly(all, room_);
    return all;
  }

 private:
  struct Place {
    const GroupOption* option = nullptr;
    int first_rank = 0;
  };
  struct Price {
    double delay_flops = 0;       ///< of the deadline
    double total_flops = kNever;  ///< that delay on every rank, and all the time that is lost
  };
  struct Offer {
    Place place;
    Price price;
  };

  void add(int rank, const Load& load, std::int64_t tokens) {
    loads_[rank] = loads_[rank] + load;
    spare_flops_[rank] = pace_.spare_flops(loads_[rank], deadline_flops_);
    room_[rank] -= tokens;
    const PassTimes own = pass_times(loads_[rank], workload_->training);
    times_ = {std::max(times_.forward_flops, own.forward_flops),
              std::max(times_.backward_flops, own.backward_flops)};
  }

  /// On the rank with most time for each token that it lacks. One that finds no room goes where
  /// there is most, and trading mends that later.
  int short_place(const Document& document, const std::vector<double>& spare_per_token) const {
    const std::int64_t length = document.length();
    int best = -1;
    double most = -kNever;
    for (int rank = 0; rank < workload_->ranks; ++rank) {
      if (room_[rank] == length && spare_flops_[rank] >= document.flops) return rank;
      if (spare_per_token[rank] <= most || room_[rank] < length) continue;
      best = rank;
      most = spare_per_token[rank];
    }
    return best >= 0 ? best : static_cast<int>(std::ranges::max_element(room_) - room_.begin());
  }

  void put_off_deadline() {
    if (delay_flops_ == 0) return;
    deadline_flops_ += std::exchange(delay_flops_, 0);
    for (int rank = 0; rank < workload_->ranks; ++rank) {
      spare_flops_[rank] = pace_.spare_flops(loads_[rank], deadline_flops_);
    }
  }

  void place_long(const LongDocument& document) {
    constexpr double kMostPendingDelay = 0.01;
    if (workload_->ranks <= kRanksPerRenewal || document.caps != caps_ ||
        delay_flops_ > kMostPendingDelay * deadline_flops_) {
      put_off_deadline();
      caps_ = document.caps;
      Capacity all;
      for (int rank = 0; rank < workload_->ranks; ++rank) {
        all.add<1>(document.caps, spare_flops_[rank], room_[rank]);
        search_.set_spare(rank, spare_flops_[rank]);
      }
      capacity_ = all;
    }
    const Offer best = best_offer(document);
    const Place place = places_.emplace_back(best.place);
    delay_flops_ += best.price.delay_flops;
    deal(document.length(), place.option->shape, &room_[place.first_rank],
         [&](int index, std::int64_t owned, std::int64_t borrowed) {
           const int rank = place.first_rank + index;
           capacity_.add<-1>(caps_, spare_flops_[rank], room_[rank]);
           add(rank, place.option->load + costs_->loan_load(borrowed), owned);
           capacity_.add<1>(caps_, spare_flops_[rank], room_[rank]);
           search_.set_rank(rank, pace_.bounds_flops(loads_[rank]), room_[rank]);
           search_.set_spare(rank, spare_flops_[rank]);
         });
  }

  Offer best_offer(const LongDocument& document) {
    Offer best;
    const double deadline = deadline_flops_ + delay_flops_;
    for (const GroupOption& option : document.options) {
      const int size = option.shape.size();
      const double least = best.price.total_flops;
      const double least_delay = pace_.time_flops(option.load) - deadline;
      // Ranks with other work lose less than idle ones, but hardly four times less.
      const double lost_if_idle =
          size * (deadline - pace_.spare_flops(option.load, deadline)) - document.flops;
      if (workload_->ranks * least_delay >= least) continue;
      if (least_delay < 0 && lost_if_idle >= 4 * least) continue;
      if (size * option.load.compute_flops - document.flops >= least) continue;
      std::array lateness = pace_.bounds_flops(option.load);
      for (double& flops : lateness) flops -= deadline;
      const Place place{&option, search_.best_first_rank({option.shape, document.length(), lateness,
                                                          document.later_flops_per_token})};
      const Price price = price_of(document, place);
      if (price.total_flops < least) best = {place, price};
    }
    return best;
  }

  Price price_of(const LongDocument& document, Place place) const {
    Capacity capacity = capacity_;
    double delay = delay_flops_;
    double lost = -document.flops;
    deal(document.length(), place.option->shape, &room_[place.first_rank],
         [&](int index, std::int64_t owned, std::int64_t borrowed) {
           const int rank = place.first_rank + index;
           const Load loan = costs_->loan_load(borrowed);
           const Load load = loads_[rank] + place.option->load + loan;
           const double spare = pace_.spare_flops(load, deadline_flops_);
           delay = std::max(delay, pace_.time_flops(load) - deadline_flops_);
           lost += spare_flops_[rank] - spare + loan.compute_flops;  // the lender's time too
           capacity.add<-1>(caps_, spare_flops_[rank], room_[rank]);
           capacity.add<1>(caps_, spare, room_[rank] - owned);
         });
    for (int cap = 0; cap < kCaps; ++cap) {
      if (capacity.late_ranks[cap] == 0) continue;
      const double lacking = document.later_flops[cap] - capacity.flops[cap];
      delay = std::max(delay, lacking / capacity.late_ranks[cap]);
    }
    delay -= delay_flops_;
    return {delay, workload_->ranks * delay + lost};
  }

  const Workload* workload_;
  const GroupCosts* costs_;
  Pace pace_;
  double deadline_flops_;
  double delay_flops_ = 0;  ///< by which the deadline has yet to be put off
  PassTimes times_;
  std::vector<Place> places_;  ///< of the documents so far
  std::vector<Load> loads_;
  std::vector<double> spare_flops_;  ///< what each rank can still compute by the deadline
  std::vector<std::int64_t> room_;   ///< tokens that each rank has yet to be given
  // Sums over the ranks, kept while long documents are placed.
  ByCap caps_{kNever};
  Capacity capacity_;
  GroupSearch search_;
};

}  // namespace

std::int64_t token_quota(const Workload& workload, int rank) {
  const Interval share = even_part(workload.seq, workload.ranks, rank);
  return share.end - share.begin;
}

// An early deadline spreads the first documents wider than they need be, and a late one wastes
// time. So several are tried.
std::vector<Assigned> assign_documents(const Workload& workload, const GroupCosts& costs) {
  constexpr int kDeadlines = 4;
  const Pack pack = sorted_pack(workload, costs);
  const double earliest = costs.even_share_flops();
  const PassTimes compute_bound = pass_times({1, 0}, workload.training);
  const PassTimes link_bound = pass_times({1, 1.2}, workload.training);
  Attempt best(workload, costs, pack, compute_bound, earliest, kNever);
  const auto attempt = [&](const PassTimes& proportions, double deadline_flops) {
    const double limit = best.times().total_flops();
    Attempt other(workload, costs, pack, proportions, deadline_flops, limit);
    if (other.times().total_flops() < limit) best = std::move(other);
  };
  attempt(link_bound, earliest);
  for (int step = 1; step <= kDeadlines; ++step) {
    const double share = static_cast<double>(step) / (step + 1);
    attempt(best.times(), earliest + share * (best.times().total_flops() - earliest));
  }
  return best.assigned(pack);
}

}  // namespace attn2d::packed
