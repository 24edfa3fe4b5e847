#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "attn2d/schedule/algorithms/packed/group_cost.hpp"

namespace attn2d::packed {

/// Finds the neighbouring ranks that suit a group best. It tries every place, which is most of the
/// work of laying out a pack, so it tries the same place in several nodes at once.
class GroupSearch {
 public:
  GroupSearch(const Workload& workload, const GroupCosts& costs);

  /// See Pace::bounds_flops.
  void set_rank(int rank, const std::array<double, 4>& bounds_flops, std::int64_t room);
  void set_spare(int rank, double flops) { spare_flops_[index_[rank]] = static_cast<float>(flops); }

  struct Request {
    GroupShape shape;
    std::int64_t tokens = 0;
    std::array<double, 4> lateness_flops{};  ///< the group's own bounds, less the deadline
    double later_flops_per_token = 0;        ///< of the documents that will fill the room
  };
  /// Where its delay and its loans cost least, and then on the ranks with most time beyond what
  /// their room will need.
  int best_first_rank(const Request& request);

 private:
  const Workload* workload_;
  const GroupCosts* costs_;
  /// Of each rank in the arrays below, where ranks that are a node apart are neighbours.
  std::vector<int> index_;
  std::array<std::vector<float>, 4> bounds_flops_;
  std::vector<float> room_, spare_flops_;
  std::vector<float> delay_flops_, surplus_flops_;  ///< under the current request
  std::vector<int> members_;                        ///< index_ of one place's ranks, cell by cell
};

}  // namespace attn2d::packed
