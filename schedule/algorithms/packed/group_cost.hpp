#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "attn2d/schedule/algorithms/parts/head_axis.hpp"

// The rough costs by which attn2d-packed shares out a pack. A schedule knows no topology, so all
// times are in FLOPs: what a rank could have computed meanwhile.
namespace attn2d::packed {

/// Neighbouring ranks on one document: head groups of `members`, and a grid of those.
struct GroupShape {
  int members = 1;
  GridShape grid;
  /// Whether a grid's ranks are neighbours, so that heads cross nodes, or else a head group's.
  bool grid_first = false;

  int size() const { return members * grid.size(); }
  int member_stride() const { return grid_first ? grid.size() : 1; }
  int cell_stride() const { return grid_first ? 1 : members; }
  int cell_of(int index) const { return index / cell_stride() % grid.size(); }
  /// Counted from the group's first rank. Cells go by column, and then by row.
  int index_of(int cell, int member) const {
    return cell * cell_stride() + member * member_stride();
  }
};

struct Load {
  double compute_flops = 0;
  double transfer_flops = 0;

  Load operator+(const Load& other) const {
    return {compute_flops + other.compute_flops, transfer_flops + other.transfer_flops};
  }
};

struct GroupOption {
  GroupShape shape;
  Load load;                    ///< on each of its ranks
  bool keys_cost_more = false;  ///< to send, than queries
  int segments = 1;             ///< of the side that costs more
};

struct PassTimes {
  double forward_flops = 0;
  double backward_flops = 0;

  double total_flops() const { return forward_flops + backward_flops; }
};

/// Of a rank whose transfers and kernels overlap for the most part.
PassTimes pass_times(const Load& load, bool training);

/// Ranks meet between the passes, so a deadline is one for each, in these proportions.
class Pace {
 public:
  Pace(const PassTimes& proportions, bool training);

  /// For each pass, the deadlines that a rank's kernels and its transfers allow. They are linear in
  /// the load.
  std::array<double, 4> bounds_flops(const Load& load) const {
    const auto sum = [&](const Load& weight) {
      return weight.compute_flops * load.compute_flops +
             weight.transfer_flops * load.transfer_flops;
    };
    return {sum(weights_[0]), sum(weights_[1]), sum(weights_[2]), sum(weights_[3])};
  }
  /// The earliest deadline that a rank meets.
  double time_flops(const Load& load) const {
    const std::array bounds = bounds_flops(load);
    return std::max(std::max(bounds[0], bounds[1]), std::max(bounds[2], bounds[3]));
  }
  /// How much more it can compute by a deadline. Negative where it is late already.
  double spare_flops(const Load& load, double deadline_flops) const {
    const auto most = [&](int index) {
      return (deadline_flops - weights_[index].transfer_flops * load.transfer_flops) /
             weights_[index].compute_flops;
    };
    const double least = std::min(std::min(most(0), most(1)), std::min(most(2), most(3)));
    return std::min(deadline_flops, least) - load.compute_flops;
  }

 private:
  std::array<Load, 4> weights_;
};

struct PackSettings {
  int ranks_per_node = 1;
  double link_flops_per_byte = 0;  ///< the price of a byte that leaves a node
  double node_link_flops_per_byte = 0;
  int most_segments = 1;
  double call_flops = 0;  ///< the price of the host's time to issue a transfer
};

class GroupCosts {
 public:
  GroupCosts(const Workload& workload, const PackSettings& settings);

  /// Of all heads and passes.
  double document_flops(Interval document) const;
  /// Of all documents, shared out evenly.
  double even_share_flops() const { return even_share_flops_; }
  /// To fetch tokens from other nodes, and to send their results back. Loans come before all else,
  /// so they hold up kernels and transfers alike.
  Load loan_load(std::int64_t tokens) const {
    const double travel_flops = loan_flops_per_token_ * static_cast<double>(tokens);
    return {travel_flops + (tokens > 0 ? first_loan_flops_ : 0), travel_flops};
  }
  /// Under a narrow window every query sees about as many keys, so neighbours can stay together.
  bool stays_contiguous(Interval document) const;

  /// Groups within a node start anywhere, and others at multiples of this.
  int alignment(int size) const;
  /// For each size of group worth trying, the best shape, smallest first. Within a node a head
  /// group comes too, since its ranks may own any numbers of tokens.
  std::vector<GroupOption> options(Interval document, double flops) const;

 private:
  /// Of a collective among some ranks of a group.
  struct Hop {
    double flops_per_byte = 0;  ///< that goes to each peer
    double launch_flops = 0;    ///< to pack and unpack one tensor's pieces
  };
  struct PricedShape {
    GroupShape shape;
    HeadLoad heads;
    Hop among_heads, along_row, along_column;
  };
  GroupOption option_of(Interval document, double flops, const PricedShape& priced) const;

  const Workload& workload_;
  Mask mask_;  ///< within one document
  int most_segments_;
  double call_flops_;
  double bytes_per_token_and_head_;  ///< of Q and O, or K and V, and of their gradients
  double even_share_flops_;
  double launch_flops_;
  double first_loan_flops_, loan_flops_per_token_;
  std::vector<PricedShape> shapes_;  ///< by size
};

}  // namespace attn2d::packed
