#include "attn2d/sim/step/costs/traffic.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace attn2d {

double StepTraffic::seconds(Pattern pattern, double bytes, int group_size, int stride) const {
  if (simulations_ == nullptr || bytes == 0) return 0;
  // On one switch, groups meet only those with which they share a node.
  const Topology& topology = simulations_->topology();
  int gpus = layout_->stage_gpus;
  if (topology.network.fabric == Fabric::kSwitch && !topology.network.routes &&
      topology.stragglers.empty()) {
    gpus = std::min(gpus, std::lcm(group_size * stride, topology.node.gpus));
  }
  return simulations_->collective_s({pattern, std::llround(bytes), gpus, group_size, stride},
                                    layout_->gpus());
}

bool StepTraffic::meets_weights(int group_gpus) const {
  if (simulations_ == nullptr) return false;
  const int node_gpus = simulations_->topology().node.gpus;
  return group_gpus > node_gpus || layout_->stage_gpus <= node_gpus;
}

double StepTraffic::tensor_block_s() const {
  const double bytes = layout_->matrix_tokens * layout_->model.hidden * layout_->element_size();
  const auto of = [&](Pattern pattern) {
    return seconds(pattern, bytes, layout_->weight_split, 1);
  };
  // With fewer tokens than GPUs, there are none to divide between blocks.
  if (layout_->sharing == Sharing::kWeights || layout_->matrix_tokens < layout_->weight_split) {
    return of(Pattern::kAllReduce);
  }
  return of(Pattern::kAllGather) + of(Pattern::kReduceScatter);
}

double StepTraffic::expert_block_s(const Setting& setting, double bytes, int active) const {
  if (simulations_ == nullptr) return 0;
  const int members = setting.expert_parallel;
  const int cuts = setting.expert_tensor_parallel;
  double one_way_s = seconds(Pattern::kAllToAll, bytes, members, cuts);
  const int node_gpus = simulations_->topology().node.gpus;
  if (layout_->framework.dispatches_once_per_node && cuts == 1 && members > node_gpus &&
      members % node_gpus == 0) {
    // A token crosses the network once for each node that has any of its experts.
    const double nodes = static_cast<double>(members) / node_gpus;
    const double nodes_visited = nodes * (1 - std::pow(1 - 1 / nodes, active));
    one_way_s = std::max(seconds(Pattern::kAllToAll, bytes * nodes_visited / active, members, 1),
                         seconds(Pattern::kAllToAll, bytes, node_gpus, 1));
  }
  return 2 * one_way_s + seconds(Pattern::kAllGather, bytes * cuts, cuts, 1) +
         seconds(Pattern::kReduceScatter, bytes * cuts, cuts, 1);
}

double StepTraffic::stage_transfer_s() const {
  if (simulations_ == nullptr) return 0;
  return simulations_->collective_s({Pattern::kRingShift, std::llround(layout_->residual_bytes()),
                                     layout_->gpus(), layout_->stages, layout_->stage_gpus},
                                    layout_->gpus());
}

WeightRates StepTraffic::weight_rates(const Setting& setting, double bucket, int replicas) const {
  if (bucket == 0) return {};
  const auto of = [&](Pattern pattern, double size) {
    return seconds(pattern, bucket * size, replicas, layout_->stage_gpus / replicas) / bucket;
  };
  const bool shards = setting.zero != Zero::kOff;
  WeightRates rates;
  if (shards) rates.gather_s = of(Pattern::kAllGather, layout_->element_size());
  if (layout_->attention.training) {
    rates.reduce_s =
        of(shards ? Pattern::kReduceScatter : Pattern::kAllReduce, layout_->gradient_size(setting));
  }
  return rates;
}

}  // namespace attn2d
