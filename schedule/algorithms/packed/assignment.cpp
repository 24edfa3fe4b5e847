#include "attn2d/schedule/algorithms/packed/assignment.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <optional>

#include "attn2d/schedule/algorithms/packed/exact_fill.hpp"

namespace attn2d::packed {
namespace {

struct Document {
  Interval positions;
  double flops = 0;
  /// What a rank will have to compute, at the least, for each token that it still lacks once this
  /// document is placed.
  double filler_flops_per_token = 0;
  std::vector<GroupOption> options;  ///< made when first needed

  std::int64_t length() const { return positions.end - positions.begin; }
};

std::vector<Document> longest_first(const Workload& workload, const GroupCosts& costs) {
  std::vector<Document> documents;
  Interval positions;
  for (const std::int64_t end : workload.mask.document_ends()) {
    positions = {positions.end, end};
    documents.push_back({positions, costs.document_flops(positions)});
  }
  std::ranges::stable_sort(documents, std::greater(), &Document::length);
  // The busiest ranks are filled up from the shortest third of the tokens.
  double flops = 0;
  std::int64_t tokens = 0;
  for (auto document = documents.rbegin(); document != documents.rend(); ++document) {
    if (tokens > 0) document->filler_flops_per_token = flops / static_cast<double>(tokens);
    if (3 * tokens >= workload.seq) continue;
    flops += document->flops;
    tokens += document->length();
  }
  return documents;
}

/// One attempt to place all documents so that no rank passes a deadline.
class Attempt {
 public:
  Attempt(const Workload& workload, const GroupCosts& costs, double deadline_flops)
      : workload_(workload),
        costs_(costs),
        deadline_flops_(deadline_flops),
        loads_(workload.ranks),
        times_flops_(workload.ranks),
        room_(workload.ranks) {
    for (int rank = 0; rank < workload.ranks; ++rank) room_[rank] = token_quota(workload, rank);
  }

  bool place_all(std::vector<Document>& documents) {
    placed_.reserve(documents.size());
    for (Document& document : documents) {
      std::optional<Assigned> place = whole_place(document);
      if (!place) place = group_place(document);
      if (!place) return false;
      placed_.push_back(std::move(*place));
    }
    return true;
  }

  std::vector<Assigned> finish() {
    fill_exactly(placed_, room_);
    return std::move(placed_);
  }

 private:
  /// When a rank would end, with this much more load and this many more tokens.
  double end_flops(const Document& document, int rank, Load more, std::int64_t tokens) const {
    const auto lacking = static_cast<double>(std::max<std::int64_t>(room_[rank] - tokens, 0));
    more.compute_flops += lacking * document.filler_flops_per_token;
    return costs_.time_flops(loads_[rank] + more);
  }

  /// On the rank with most time for each token that it lacks: longer documents cost more a token.
  /// A short one that finds no room goes where there is most, and trading mends that later.
  std::optional<Assigned> whole_place(const Document& document) {
    const Load load{document.flops};
    const std::int64_t length = document.length();
    const bool is_short = 8 * length <= token_quota(workload_, 0);
    int best_rank = -1;
    std::pair<bool, double> best{false, -std::numeric_limits<double>::infinity()};
    for (int rank = 0; rank < workload_.ranks; ++rank) {
      const auto room = static_cast<double>(room_[rank]);
      const bool fits = room_[rank] >= length;
      if (!fits && (!is_short || best.first)) continue;
      const std::pair merit{fits, fits ? (deadline_flops_ - times_flops_[rank]) / room : room};
      if (merit <= best && room_[rank] != length) continue;
      if (end_flops(document, rank, load, length) > deadline_flops_) continue;
      best_rank = rank;
      best = merit;
      if (room_[rank] == length) break;
    }
    if (best_rank < 0) return std::nullopt;
    room_[best_rank] -= length;
    add_load(best_rank, load);
    return Assigned{document.positions, best_rank, {}, load, {length}, {0}};
  }

  void add_load(int rank, const Load& load) {
    loads_[rank] = loads_[rank] + load;
    times_flops_[rank] = costs_.time_flops(loads_[rank]);
  }

  /// Loans come before all else, and nothing hides them.
  Load loan_load(std::int64_t tokens) const {
    return {static_cast<double>(tokens) * costs_.loan_flops_per_token()};
  }

  std::int64_t room_of(int rank) const { return std::max<std::int64_t>(room_[rank], 0); }

  struct Fit {
    double end_flops = 0;  ///< of the last of its ranks
    double loan_flops = 0;
  };

  std::optional<Fit> fit_at(const Document& document, const GroupOption& option, int first) const {
    const int members = option.shape.members;
    const int cells = option.shape.grid.size();
    Fit fit;
    for (int cell = 0; cell < cells; ++cell) {
      const Interval share = even_part(document.length(), cells, cell);
      const int begin = first + cell * members;
      std::int64_t lacking = share.end - share.begin;
      for (int rank = begin; rank < begin + members; ++rank) lacking -= room_of(rank);
      lacking = std::max<std::int64_t>(lacking, 0);
      fit.loan_flops += loan_load(lacking).compute_flops;
      const Load load = option.load + loan_load(lacking / members);
      for (int rank = begin; rank < begin + members; ++rank) {
        const double end = end_flops(document, rank, load, (share.end - share.begin) / members);
        if (end > deadline_flops_) return std::nullopt;
        fit.end_flops = std::max(fit.end_flops, end);
      }
    }
    return fit;
  }

  /// The group that costs least in all, where its ranks have most time left. A group lies within a
  /// node, or starts where one does.
  std::optional<Assigned> group_place(Document& document) {
    if (document.options.empty()) document.options = costs_.options(document.positions);
    const int node = workload_.ranks_per_node;
    std::optional<Assigned> best;
    std::pair least{std::numeric_limits<double>::infinity(), 0.0};
    for (const GroupOption& option : document.options) {
      const int size = option.shape.size();
      const double time_flops = costs_.time_flops(option.load);
      if (time_flops > deadline_flops_ || size * time_flops > least.first) continue;
      for (int first = 0; first + size <= workload_.ranks; first += size > node ? node : 1) {
        if (size <= node && first % node + size > node) continue;
        const std::optional<Fit> fit = fit_at(document, option, first);
        if (!fit) continue;
        // A loan takes up the lender's link too.
        const std::pair cost{size * time_flops + 2 * fit->loan_flops, fit->end_flops};
        if (cost >= least) continue;
        least = cost;
        best = Assigned{document.positions, first, option.shape, option.load};
      }
    }
    if (best) take(*best);
    return best;
  }

  /// Deals each cell's tokens to its members as evenly as their room allows.
  void take(Assigned& assigned) {
    const int members = assigned.shape.members;
    const int cells = assigned.shape.grid.size();
    assigned.owned.resize(assigned.shape.size());
    assigned.borrowed.resize(assigned.shape.size());
    std::vector<int> by_room(members);
    for (int cell = 0; cell < cells; ++cell) {
      const Interval share =
          even_part(assigned.document.end - assigned.document.begin, cells, cell);
      std::int64_t left = share.end - share.begin;
      std::iota(by_room.begin(), by_room.end(), assigned.first_rank + cell * members);
      std::ranges::sort(by_room, {}, [this](int rank) { return std::pair(room_[rank], rank); });
      for (int served = 0; served < members; ++served) {
        const int rank = by_room[served];
        const std::int64_t tokens = std::min(room_of(rank), left / (members - served));
        assigned.owned[rank - assigned.first_rank] = tokens;
        room_[rank] -= tokens;
        left -= tokens;
      }
      for (int member = 0; member < members; ++member) {
        const Interval loan = even_part(left, members, member);
        const int index = cell * members + member;
        assigned.borrowed[index] = loan.end - loan.begin;
        add_load(assigned.first_rank + index, assigned.load + loan_load(assigned.borrowed[index]));
      }
    }
  }

  const Workload& workload_;
  const GroupCosts& costs_;
  double deadline_flops_;
  std::vector<Assigned> placed_;
  std::vector<Load> loads_;
  std::vector<double> times_flops_;  ///< of the loads
  std::vector<std::int64_t> room_;   ///< tokens that each rank has yet to be given
};

}  // namespace

std::int64_t token_quota(const Workload& workload, int rank) {
  const Interval share = even_part(workload.seq, workload.ranks, rank);
  return share.end - share.begin;
}

// Looks for the earliest deadline that an attempt meets: by doubling the slack, then by halving.
std::vector<Assigned> assign_documents(const Workload& workload, const GroupCosts& costs) {
  constexpr double kFirstSlack = 0.03;
  constexpr int kHalvings = 5;
  std::vector<Document> documents = longest_first(workload, costs);
  std::optional<Attempt> best;
  const auto succeeds = [&](double slack) {
    Attempt attempt(workload, costs, (1 + slack) * costs.even_share_flops());
    if (!attempt.place_all(documents)) return false;
    best.emplace(std::move(attempt));
    return true;
  };
  double too_little = 0;
  double enough = kFirstSlack;
  while (!succeeds(enough)) {
    too_little = enough;
    enough *= 2;
  }
  for (int halving = 0; halving < kHalvings && enough - too_little > kFirstSlack / 3; ++halving) {
    const double slack = (too_little + enough) / 2;
    (succeeds(slack) ? enough : too_little) = slack;
  }
  return best->finish();
}

}  // namespace attn2d::packed
