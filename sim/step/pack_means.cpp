#include "attn2d/sim/step/pack_means.hpp"

#include <algorithm>
#include <map>

#include "attn2d/sim/cost/plan_cost.hpp"

namespace attn2d {

PackedPrediction predict_on_packs(const Spec& spec, const Workload& group,
                                  const StepOptions& options, SimulationCache& simulations) {
  std::vector<const Prediction*> all;
  PackedPrediction result;
  for (const Workload& pack : on_each_pack(group, options.packs)) {
    all.push_back(&simulations.attention(make_schedule(spec, pack), options.tensor_parallel,
                                         total_gpus(group, options)));
    result.pack_seconds.push_back(all.back()->attention_s());
  }
  Prediction& mean = result.attention = *std::ranges::max(all, {}, &Prediction::attention_s);
  if (all.size() == 1) return result;

  const auto count = static_cast<double>(all.size());
  for (double Prediction::*time : {&Prediction::forward_s, &Prediction::backward_s,
                                   &Prediction::compute_s, &Prediction::exposed_comm_s}) {
    mean.*time = 0;
    for (const Prediction* pack : all) mean.*time += pack->*time / count;
  }
  for (HostUse Prediction::*host : {&Prediction::forward_host, &Prediction::backward_host}) {
    mean.*host = {};
    for (const Prediction* pack : all) {
      (mean.*host).issue_s += (pack->*host).issue_s / count;
      (mean.*host).wait_s += (pack->*host).wait_s / count;
    }
  }
  std::map<std::string, LinkUse> links;
  for (const Prediction* pack : all) {
    mean.folding.uncertainty = std::max(mean.folding.uncertainty, pack->folding.uncertainty);
    for (const LinkUse& link : pack->links) {
      LinkUse& sum =
          links.try_emplace(link.name, LinkUse{link.name, 0, 0, link.between_nodes}).first->second;
      sum.bytes += link.bytes / count;
      sum.utilisation += link.utilisation * pack->attention_s() / (count * mean.attention_s());
    }
  }
  mean.links.clear();
  for (const auto& [name, link] : links) mean.links.push_back(link);
  std::ranges::stable_sort(mean.links, std::greater(), &LinkUse::utilisation);
  mean.bottleneck = mean.links.empty() ? "" : mean.links.front().name;
  return result;
}

Counts count_on_packs(const Spec& spec, const Workload& group, const Packs& packs,
                      const Topology& topology, std::int64_t most_ranks) {
  const std::vector<Workload> all = on_each_pack(group, packs);
  Counts total;
  for (const Workload& pack : all) {
    const Counts counts = count_busiest(make_schedule(spec, pack), most_ranks, target_of(topology));
    total.forward_sent_bytes += counts.forward_sent_bytes;
    total.sent_bytes += counts.sent_bytes;
    total.flops += counts.flops;
    total.kernel_calls = std::max(total.kernel_calls, counts.kernel_calls);
    total.peak_bytes = std::max(total.peak_bytes, counts.peak_bytes);
    total.saved_bytes = std::max(total.saved_bytes, counts.saved_bytes);
  }
  total.forward_sent_bytes /= std::ssize(all);
  total.sent_bytes /= std::ssize(all);
  total.flops /= static_cast<double>(all.size());
  return total;
}

double replica_wait_share(const Spec& spec, const Workload& group, const StepOptions& options,
                          SimulationCache& simulations) {
  if (!options.packs || !group.training) return 0;
  return excess_of_slowest(predict_on_packs(spec, group, options, simulations).pack_seconds,
                           options.data_parallel);
}

}  // namespace attn2d
