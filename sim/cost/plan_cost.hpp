#pragma once

#include <span>
#include <unordered_map>
#include <vector>

#include "attn2d/schedule/lower/rank_plan.hpp"
#include "attn2d/schedule/lower/token_pairs.hpp"
#include "attn2d/sim/cost/fingerprint.hpp"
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

/// Prices the steps of one workload's rank plans, and remembers what ranks and passes repeat.
class PlanPricer {
 public:
  PlanPricer(const Topology& topology, const Workload& workload);
  PlanPricer(const PlanPricer&) = delete;
  PlanPricer& operator=(const PlanPricer&) = delete;

  /// Lowers some operations of a pass. A step that does the work of several is spread evenly over
  /// them, so that a loop's iterations stay alike and can be folded.
  std::vector<OperationCost> price(const Program& program, Pass pass,
                                   std::span<const Operation> operations);

 private:
  std::vector<OperationCost> price_together(const Program& program, Pass pass,
                                            std::span<const Operation> operations);
  std::vector<OperationCost> price_stock(const Program& program, Pass pass,
                                         std::span<const Operation> operations);
  Fingerprint shape_of_cut(const Buffer& q, const Buffer& k);
  OperationCost cost_of(const lowered::Step& step, bool stages);
  OperationCost block_cost(Pass pass, const Buffer& q, const Buffer& k);
  OperationCost expansion_cost(Pass pass, std::int64_t tokens, int heads) const;
  double stock_call_seconds(const lowered::AttentionCall& attention);

  const Topology& topology_;
  const Workload& workload_;
  lowered::Target target_;
  lowered::TokenPairs<TileCounts> block_tiles_;           ///< of long blocks
  std::unordered_map<Fingerprint, OperationCost> costs_;  ///< by an operation's shape
  // With stock kernels.
  lowered::KnownCuts cuts_;
  lowered::TokenPairs<Fingerprint> cut_shapes_;
  std::unordered_map<Fingerprint, TileCounts> call_tiles_;
  std::unordered_map<Fingerprint, std::vector<OperationCost>> rank_costs_;
};

}  // namespace attn2d
