#pragma once

#include <vector>

#include "attn2d/runtime/device.hpp"
#include "attn2d/runtime/transport.hpp"
#include "attn2d/schedule/lower/rank_plan.hpp"

namespace attn2d {

/// The work of one step of a rank plan, with every address worked out: kernels, or an exchange, or
/// a collective. A barrier has none.
struct Task {
  std::vector<Kernel> kernels;
  bool attends = false;
  RankGroup group;
  std::vector<Message> sends, receives;
  CollectiveKind kind = CollectiveKind::kAllGather;
  std::vector<CollectiveTensor> tensors;

  bool exchanges() const { return !sends.empty() || !receives.empty(); }
};

/// A plan's view, in an allocation that starts at `start`.
TensorView placed_view(const lowered::RankPlan& plan, const lowered::View& view, std::byte* start,
                       int first_head);

/// Makes the tasks of a plan. It keeps the tables that they point to on the device, so it must
/// outlive them.
class TaskMaker {
 public:
  /// `addresses` are by allocation. `scale` multiplies the scores.
  TaskMaker(Device& device, const lowered::RankPlan& plan, std::vector<std::byte*> addresses,
            const Workload& workload, double scale);

  std::byte* address_of(int allocation) const { return addresses_[allocation]; }
  Task task_of(const lowered::Step& step);

 private:
  template <typename Entry>
  const Entry* uploaded(const std::vector<Entry>& entries);
  TensorView view_of(const lowered::View& view, int first_head = 0) const;
  std::byte* address_of(const lowered::Region& region) const;
  std::vector<Message> messages_of(const std::vector<lowered::Message>& messages,
                                   const RankGroup& group) const;
  std::vector<Kernel> kernels_of(const lowered::AttentionCall& call);
  CombineArguments kernel_of(const lowered::Combine& combine, const lowered::Step& step) const;

  Device& device_;
  const lowered::RankPlan& plan_;
  std::vector<std::byte*> addresses_;
  Workload workload_;
  float scale_;
  std::vector<DeviceMemory> memory_;
  const lowered::Operand* operands_;
  const std::int32_t* tables_;
};

}  // namespace attn2d
