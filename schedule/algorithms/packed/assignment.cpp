// Each rank must end with its quota of tokens, at about the same time as the others. Long documents
// cost more a token than short ones. So a place for one is judged by what it leaves: whether the
// shorter documents, poured like a fluid, could still fill each rank's room within its spare time.
// They can if, for every cap c on a token's cost, the sum over ranks of min(spare, c x room) covers
// the sum over their tokens of min(cost, c).

#include "attn2d/schedule/algorithms/packed/assignment.hpp"

#include <algorithm>
#include <array>
#include <limits>

#include "attn2d/schedule/algorithms/packed/exact_fill.hpp"

namespace attn2d::packed {
namespace {

constexpr double kNever = std::numeric_limits<double>::infinity();
constexpr int kCaps = 7;

/// One side of that condition, at one cap.
struct CappedWork {
  double cap_flops_per_token = 0;
  double flops = 0;
  int late_ranks = 0;  ///< those that more time would let take more

  void add(double spare_flops, double room, int sign) {
    flops += sign * std::min(spare_flops, cap_flops_per_token * room);
    late_ranks += spare_flops < cap_flops_per_token * room ? sign : 0;
  }
};
using Caps = std::array<CappedWork, kCaps>;

struct Document {
  Interval positions;
  double flops = 0;
  // The rest is for long documents alone.
  std::vector<GroupOption> options;
  Caps later_work;
  double later_flops_per_token = 0;

  std::int64_t length() const { return positions.end - positions.begin; }
  double flops_per_token() const { return flops / static_cast<double>(length()); }
};

std::vector<Document> longest_first(const Workload& workload, const GroupCosts& costs) {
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
  for (int index = 0; index < count; ++index) {
    Document& document = documents[index];
    if (kShortPerQuota * document.length() <= token_quota(workload, 0)) break;
    document.options = costs.options(document.positions);
    if (index + 1 == count) break;
    document.later_flops_per_token = flops_from[index + 1] / tokens_from[index + 1];
    double cap = documents[index + 1].flops_per_token();
    for (CappedWork& work : document.later_work) {
      const auto cheaper = std::partition_point(documents.begin() + index + 1, documents.end(),
                                                [&](const Document& later) {
                                                  return later.flops_per_token() > cap;
                                                }) -
                           documents.begin();
      work = {cap, cap * (tokens_from[index + 1] - tokens_from[cheaper]) + flops_from[cheaper]};
      cap /= 2;
    }
  }
  return documents;
}

/// Places all documents so that ranks end by a deadline, which it puts off where it must.
class Attempt {
 public:
  Attempt(const Workload& workload, const GroupCosts& costs, const std::vector<Document>& documents,
          const PassTimes& proportions, double deadline_flops)
      : workload_(&workload),
        costs_(&costs),
        pace_(proportions, workload.training),
        deadline_flops_(deadline_flops),
        loads_(workload.ranks),
        spare_flops_(workload.ranks, pace_.spare_flops({}, deadline_flops)),
        room_(workload.ranks) {
    for (int rank = 0; rank < workload.ranks; ++rank) room_[rank] = token_quota(workload, rank);
    placed_.reserve(documents.size());
    for (const Document& document : documents) {
      take(document.options.empty() ? short_place(document) : long_place(document));
    }
  }

  /// Until the last rank ends each pass.
  PassTimes times() const {
    PassTimes last;
    for (const Load& load : loads_) {
      const PassTimes own = pass_times(load, workload_->training);
      last = {std::max(last.forward_flops, own.forward_flops),
              std::max(last.backward_flops, own.backward_flops)};
    }
    return last;
  }

  std::vector<Assigned> finish() {
    fill_exactly(placed_, room_);
    return std::move(placed_);
  }

 private:
  std::int64_t room_of(int rank) const { return std::max<std::int64_t>(room_[rank], 0); }

  Load load_after(const Assigned& assigned, int index) const {
    return loads_[assigned.first_rank + index] + assigned.group.load +
           costs_->loan_load(assigned.borrowed[index]);
  }

  void take(Assigned assigned) {
    for (int index = 0; index < assigned.group.shape.size(); ++index) {
      const int rank = assigned.first_rank + index;
      loads_[rank] = load_after(assigned, index);
      spare_flops_[rank] = pace_.spare_flops(loads_[rank], deadline_flops_);
      room_[rank] -= assigned.owned[index];
    }
    placed_.push_back(std::move(assigned));
  }

  /// On the rank with most time for each token that it lacks. One that finds no room goes where
  /// there is most, and trading mends that later.
  Assigned short_place(const Document& document) const {
    const std::int64_t length = document.length();
    int best_rank = 0;
    std::pair best{false, -kNever};
    for (int rank = 0; rank < workload_->ranks; ++rank) {
      const auto room = static_cast<double>(room_[rank]);
      const bool fits = room_[rank] >= length;
      const std::pair merit{fits, fits ? spare_flops_[rank] / room : room};
      const bool fills = room_[rank] == length && spare_flops_[rank] >= document.flops;
      if (merit <= best && !fills) continue;
      best_rank = rank;
      best = merit;
      if (fills) break;
    }
    return {document.positions, best_rank, {{}, {document.flops}}, {length}, {0}};
  }

  struct Price {
    double delay_flops = 0;       ///< of the deadline
    double total_flops = kNever;  ///< that delay on every rank, and all the time that is lost
  };

  Assigned long_place(const Document& document) {
    Caps capacity;
    for (int cap = 0; cap < kCaps; ++cap) {
      capacity[cap] = {document.later_work[cap].cap_flops_per_token};
      for (int rank = 0; rank < workload_->ranks; ++rank) {
        capacity[cap].add(spare_flops_[rank], static_cast<double>(room_of(rank)), 1);
      }
    }
    Assigned best;
    Price least;
    for (const GroupOption& option : document.options) {
      const int size = option.shape.size();
      const double least_delay = pace_.time_flops(option.load) - deadline_flops_;
      const double least_lost =
          size * (deadline_flops_ - pace_.spare_flops(option.load, deadline_flops_)) -
          document.flops;
      if (workload_->ranks * least_delay >= least.total_flops) continue;
      if (least_delay < 0 && least_lost >= 4 * least.total_flops) continue;
      Assigned assigned = dealt(document, option, best_first_rank(document, option));
      const Price price = price_of(document, assigned, capacity);
      if (price.total_flops >= least.total_flops) continue;
      least = price;
      best = std::move(assigned);
    }
    if (least.delay_flops > 0) {
      deadline_flops_ += least.delay_flops;
      for (int rank = 0; rank < workload_->ranks; ++rank) {
        spare_flops_[rank] = pace_.spare_flops(loads_[rank], deadline_flops_);
      }
    }
    return best;
  }

  Price price_of(const Document& document, const Assigned& assigned, Caps capacity) const {
    double delay = 0;
    double lost = -document.flops;
    for (int index = 0; index < assigned.group.shape.size(); ++index) {
      const int rank = assigned.first_rank + index;
      const Load load = load_after(assigned, index);
      const double spare = pace_.spare_flops(load, deadline_flops_);
      delay = std::max(delay, pace_.time_flops(load) - deadline_flops_);
      // A loan takes up the lender's time too.
      lost +=
          spare_flops_[rank] - spare + costs_->loan_load(assigned.borrowed[index]).compute_flops;
      for (CappedWork& work : capacity) {
        work.add(spare_flops_[rank], static_cast<double>(room_of(rank)), -1);
        work.add(spare, static_cast<double>(room_of(rank) - assigned.owned[index]), 1);
      }
    }
    for (int cap = 0; cap < kCaps; ++cap) {
      if (capacity[cap].late_ranks == 0) continue;
      const double lacking = document.later_work[cap].flops - capacity[cap].flops;
      delay = std::max(delay, lacking / capacity[cap].late_ranks);
    }
    return {delay, workload_->ranks * delay + lost};
  }

  /// Where it fits, on the ranks with most time beyond what their room will need.
  int best_first_rank(const Document& document, const GroupOption& option) const {
    const GroupShape shape = option.shape;
    const int node = workload_->ranks_per_node;
    const int size = shape.size();
    const int cells = shape.grid.size();
    int best = 0;
    std::pair least{kNever, 0.0};
    for (int first = 0; first + size <= workload_->ranks; first += costs_->alignment(size)) {
      if (size <= node && first % node + size > node) continue;
      double delay = 0;
      double loans = 0;
      double surplus = 0;
      for (int cell = 0; cell < cells; ++cell) {
        std::int64_t lacking =
            document.length() / cells + (cell < document.length() % cells ? 1 : 0);
        for (int member = 0; member < shape.members; ++member) {
          const int rank = first + shape.index_of(cell, member);
          lacking -= room_of(rank);
          delay = std::max(delay, pace_.time_flops(loads_[rank] + option.load) - deadline_flops_);
          surplus += spare_flops_[rank] -
                     document.later_flops_per_token * static_cast<double>(room_of(rank));
        }
        loans += costs_->loan_load(std::max<std::int64_t>(lacking, 0)).compute_flops;
      }
      const std::pair cost{workload_->ranks * delay + 2 * loans, -surplus};
      if (cost >= least) continue;
      least = cost;
      best = first;
    }
    return best;
  }

  /// Deals each cell's tokens to its members as evenly as their room allows.
  Assigned dealt(const Document& document, const GroupOption& option, int first) const {
    const GroupShape shape = option.shape;
    const std::vector<std::int64_t> none(shape.size());
    Assigned assigned{document.positions, first, option, none, none};
    std::vector<int> by_room(shape.members);
    for (int cell = 0; cell < shape.grid.size(); ++cell) {
      const Interval share = even_part(document.length(), shape.grid.size(), cell);
      std::int64_t left = share.end - share.begin;
      for (int member = 0; member < shape.members; ++member) {
        by_room[member] = shape.index_of(cell, member);
      }
      std::ranges::sort(by_room, {}, [&](int at) { return std::pair(room_[first + at], at); });
      for (int served = 0; served < shape.members; ++served) {
        const int index = by_room[served];
        assigned.owned[index] = std::min(room_of(first + index), left / (shape.members - served));
        left -= assigned.owned[index];
      }
      for (int member = 0; member < shape.members && left > 0; ++member) {
        const Interval loan = even_part(left, shape.members, member);
        assigned.borrowed[shape.index_of(cell, member)] = loan.end - loan.begin;
      }
    }
    return assigned;
  }

  const Workload* workload_;
  const GroupCosts* costs_;
  Pace pace_;
  double deadline_flops_;
  std::vector<Assigned> placed_;
  std::vector<Load> loads_;
  std::vector<double> spare_flops_;  ///< what each rank can still compute by the deadline
  std::vector<std::int64_t> room_;   ///< tokens that each rank has yet to be given
};

}  // namespace

std::int64_t token_quota(const Workload& workload, int rank) {
  const Interval share = even_part(workload.seq, workload.ranks, rank);
  return share.end - share.begin;
}

// An early deadline spreads the first documents wider than they need be, and a late one wastes
// time.
std::vector<Assigned> assign_documents(const Workload& workload, const GroupCosts& costs) {
  constexpr int kDeadlines = 4;
  const std::vector<Document> documents = longest_first(workload, costs);
  const double earliest = costs.even_share_flops();
  const PassTimes compute_bound = pass_times({1, 0}, workload.training);
  const PassTimes link_bound = pass_times({1, 1.2}, workload.training);
  Attempt best(workload, costs, documents, compute_bound, earliest);
  const auto attempt = [&](const PassTimes& proportions, double deadline_flops) {
    Attempt other(workload, costs, documents, proportions, deadline_flops);
    if (other.times().total_flops() < best.times().total_flops()) best = std::move(other);
  };
  attempt(link_bound, earliest);
  for (int step = 1; step <= kDeadlines; ++step) {
    const double share = static_cast<double>(step) / (step + 1);
    attempt(best.times(), earliest + share * (best.times().total_flops() - earliest));
  }
  return best.finish();
}

}  // namespace attn2d::packed
