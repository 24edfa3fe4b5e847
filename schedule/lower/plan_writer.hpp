#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/lower/rank_plan.hpp"

namespace attn2d::lowered {

/// The allocations of one step.
class Uses {
 public:
  // Each returns the allocation's index among them.
  int read(int allocation) { return add({allocation, Access::kRead}); }
  int write(int allocation) { return add({allocation, Access::kWrite}); }
  std::vector<Use> take() { return std::move(uses_); }

 private:
  int add(Use use);

  std::vector<Use> uses_;
};

/// Collects a plan's steps, and works out their order and how long each allocation lives.
class PlanWriter {
 public:
  PlanWriter();

  RankPlan& plan() { return plan_; }
  int allocate(const Allocation& allocation);
  /// Makes sure that it holds so many.
  void grow(int allocation, std::int64_t elements);
  /// Whether the compute stream follows every use so far.
  bool is_idle(int allocation) const;
  void follow_uses(Stream stream, int allocation) { order_.follow_uses(stream, allocation + 1); }

  /// The operation whose steps are being written, by its number in the pass.
  int operation() const { return operation_; }
  void set_operation(int operation) { operation_ = operation; }
  Step& add(Stream stream, Uses uses, Work work);

  RankPlan finish();

 private:
  /// The first moment at which the compute stream follows every use.
  int end_of_life(int allocation) const;

  RankPlan plan_;
  /// Its slot 0 stands for the pass, which barriers write and other steps read. Allocation i is
  /// slot i + 1.
  StreamOrder order_{1};
  std::vector<Waits> follows_;  ///< by step: on each stream, the latest step that it comes after
  Waits last_steps_{};          ///< by stream
  std::vector<int> compute_steps_;
  int operation_ = 0;
};

}  // namespace attn2d::lowered
