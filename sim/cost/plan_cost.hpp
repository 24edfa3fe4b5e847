#pragma once

#include <map>
#include <span>
#include <tuple>
#include <vector>

#include "attn2d/schedule/lower/rank_plan.hpp"
#include "attn2d/schedule/lower/token_pairs.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// The rank plan that reaches the kernels as AttentionSpec::calls says.
lowered::Target target_of(const Topology& topology);

/// Seconds of one operation on a GPU that does nothing else.
struct OperationCost {
  double seconds = 0;  ///< 0 for a transfer
  double issue_s = 0;  ///< of the host, without the two below
  // A collective's copies before its first flow and after its last, on its own stream.
  double pack_s = 0;
  double unpack_s = 0;
};

/// Prices the steps of rank plans.
class PlanPricer {
 public:
  PlanPricer(const Topology& topology, const Workload& workload);

  /// Lowers some operations of a pass. A step that does the work of several is spread evenly over
  /// them, so that a loop's iterations stay alike and can be folded.
  std::vector<OperationCost> price(const Program& program, Pass pass,
                                   std::span<const Operation> operations);

 private:
  OperationCost cost_of(const lowered::Step& step, bool stages);
  double call_seconds(const lowered::AttentionCall& call);

  const Topology& topology_;
  const Workload& workload_;
  lowered::Target target_;
  /// Counting a long call's tiles is slow, and head chunks and ranks repeat the same.
  using CallKey = std::tuple<Pass, std::int64_t, CallKind, int, bool, std::size_t>;
  lowered::TokenPairs<std::map<CallKey, double>> call_seconds_;
};

}  // namespace attn2d
