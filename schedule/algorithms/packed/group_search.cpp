#include "attn2d/schedule/algorithms/packed/group_search.hpp"

#include <limits>
#include <tuple>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d::packed {
namespace {

// Ranks must reach the same result on any processor. So no clone may fuse a multiply and an add.
#if defined(__x86_64__) && !defined(__clang__)
#define ATTN2D_WIDE_LANES [[gnu::target_clones("avx2", "default")]]
constexpr int kLanes = 8;
#else
#define ATTN2D_WIDE_LANES
constexpr int kLanes = 4;
#endif

/// One number for each of some neighbouring nodes, at any float's address.
using Lanes
    [[gnu::vector_size(kLanes * sizeof(float)), gnu::aligned(alignof(float)), gnu::may_alias]] =
        float;
constexpr float kNoRank = std::numeric_limits<float>::infinity();

Lanes* lanes_from(std::vector<float>& numbers, int index = 0) {
  return reinterpret_cast<Lanes*>(numbers.data() + index);
}

}  // namespace

GroupSearch::GroupSearch(const Workload& workload, const GroupCosts& costs)
    : workload_(&workload), costs_(&costs), index_(workload.ranks) {
  const int node = workload.ranks_per_node;
  const int columns = divide_up(divide_up(workload.ranks, node) + kLanes - 1, kLanes) * kLanes;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    index_[rank] = rank % node * columns + rank / node;
  }
  const std::size_t size = std::size_t{1} * node * columns;
  bounds_flops_.fill(std::vector(size, kNoRank));
  room_ = spare_flops_ = delay_flops_ = surplus_flops_ = std::vector<float>(size);
}

void GroupSearch::set_rank(int rank, const std::array<double, 4>& bounds_flops, std::int64_t room) {
  for (int i = 0; i < 4; ++i) bounds_flops_[i][index_[rank]] = static_cast<float>(bounds_flops[i]);
  room_[index_[rank]] = static_cast<float>(room);
}

ATTN2D_WIDE_LANES int GroupSearch::best_first_rank(const Request& request) {
  const auto lateness = [&](int i) { return static_cast<float>(request.lateness_flops[i]); };
  const std::array added{lateness(0), lateness(1), lateness(2), lateness(3)};
  const Lanes* bounds[] = {lanes_from(bounds_flops_[0]), lanes_from(bounds_flops_[1]),
                           lanes_from(bounds_flops_[2]), lanes_from(bounds_flops_[3])};
  const Lanes* const rooms = lanes_from(room_);
  const Lanes* const spares = lanes_from(spare_flops_);
  Lanes* const delays = lanes_from(delay_flops_);
  Lanes* const surpluses = lanes_from(surplus_flops_);
  const auto later_flops = static_cast<float>(request.later_flops_per_token);
  for (std::size_t at = 0, end = room_.size() / kLanes; at < end; ++at) {
    Lanes delay{};
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      const Lanes late = bounds[i][at] + added[i];
      delay = delay > late ? delay : late;
    }
    delays[at] = delay;
    surpluses[at] = spares[at] - later_flops * rooms[at];
  }

  const GroupShape shape = request.shape;
  const int ranks = workload_->ranks;
  const int node = workload_->ranks_per_node;
  const int size = shape.size();
  const int cells = shape.grid.size();
  const int step = costs_->alignment(size);
  const int share = static_cast<int>(request.tokens) / cells;
  const int longer_cells = static_cast<int>(request.tokens) % cells;
  const Load loan = costs_->loan_load(1);
  // A loan takes the lender's time as well as the borrower's.
  const auto token_flops = static_cast<float>(2 * loan.transfer_flops);
  const auto loan_flops = static_cast<float>(2 * (loan.compute_flops - loan.transfer_flops));

  // Each lane's best place. Its rank is counted as if it were in the first lane.
  Lanes least_cost = Lanes{} + kNoRank, most_surplus{}, best_rank{};
  members_.resize(size);
  for (int first = 0; first + size <= (size <= node ? node : ranks) && first < node;
       first += step) {
    for (int cell = 0, at = 0; cell < cells; ++cell) {
      for (int member = 0; member < shape.members; ++member) {
        members_[at++] = index_[first + shape.index_of(cell, member)];
      }
    }
    for (int start = 0; start * node + first + size <= ranks; start += kLanes) {
      Lanes delay{}, loans{}, surplus{};
      const int* member = members_.data();
      for (int cell = 0; cell < cells; ++cell) {
        Lanes lacking = Lanes{} + static_cast<float>(cell < longer_cells ? share + 1 : share);
        for (const int* end = member + shape.members; member != end; ++member) {
          const Lanes late = *lanes_from(delay_flops_, *member + start);
          delay = delay > late ? delay : late;
          lacking -= *lanes_from(room_, *member + start);
          surplus += *lanes_from(surplus_flops_, *member + start);
        }
        loans += lacking > 0 ? loan_flops + token_flops * lacking : 0;
      }
      const Lanes cost = static_cast<float>(ranks) * delay + loans;
      const Lanes rank = Lanes{} + static_cast<float>(start * node + first);
      const auto wins_tie =
          (surplus > most_surplus) | ((surplus == most_surplus) & (rank < best_rank));
      const auto better = (cost < least_cost) | ((cost == least_cost) & wins_tie);
      least_cost = better ? cost : least_cost;
      most_surplus = better ? surplus : most_surplus;
      best_rank = better ? rank : best_rank;
    }
  }
  std::tuple best{kNoRank, 0.0F, 0};
  for (int lane = 0; lane < kLanes; ++lane) {
    const int rank = static_cast<int>(best_rank[lane]) + lane * node;
    const float cost = least_cost[lane];
    best = std::min(best, {cost, -most_surplus[lane], rank});
  }
  return std::get<2>(best);
}

}  // namespace attn2d::packed
