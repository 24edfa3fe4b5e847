#pragma once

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

  int size() const { return members * grid.size(); }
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
  Load load;  ///< on each of its ranks
};

class GroupCosts {
 public:
  /// `link_flops_per_byte` is the price of a byte that leaves a node.
  GroupCosts(const Workload& workload, double link_flops_per_byte);

  /// Of all heads and passes.
  double document_flops(Interval document) const;
  /// Of all documents, shared out evenly.
  double even_share_flops() const { return even_share_flops_; }
  /// To fetch one token from another node, and to send its results back.
  double loan_flops_per_token() const;
  /// How long a rank takes, where transfers and kernels overlap for the most part.
  double time_flops(const Load& load) const;
  /// Where every query sees about as many keys, neighbouring tokens can stay together.
  bool has_even_work(Interval document) const;

  /// For each size of group worth trying, the best shape; smallest first.
  std::vector<GroupOption> options(Interval document) const;

 private:
  Load load_of(Interval document, double flops, GroupShape shape) const;

  const Workload& workload_;
  double far_flops_per_byte_;
  double near_flops_per_byte_;
  double bytes_per_token_and_head_;  ///< of Q and O, or K and V, and of their gradients
  double even_share_flops_;
  double launch_flops_;
  std::vector<GroupShape> shapes_;    ///< by size
  std::vector<HeadLoad> head_loads_;  ///< by the number of members
};

}  // namespace attn2d::packed
