#include "attn2d/sim/step/pack_means.hpp"

#include <algorithm>
#include <map>

namespace attn2d {

PackedPrediction predict_on_packs(const Spec& spec, const Workload& group,
                                  const StepOptions& options, SimulationCache& simulations) {
  std::vector<const Prediction*> all;
  PackedPrediction result;
  Counts sum;
  for (const Workload& pack : on_each_pack(as_run(group, spec, options), options.packs)) {
    const SimulatedAttention& one = simulations.attention(
        make_schedule(spec, pack), options.tensor_parallel, total_gpus(group, options));
    all.push_back(&one.prediction);
    keep_largest(result.counts, one.counts);
    sum.sent_bytes += one.counts.sent_bytes;
    sum.flops += one.counts.flops;
    result.pack_seconds.push_back(all.back()->attention_s());
  }
  Prediction& mean = result.attention = *std::ranges::max(all, {}, &Prediction::attention_s);
  if (all.size() == 1) return result;

  const auto count = static_cast<double>(all.size());
  result.counts.sent_bytes = sum.sent_bytes / std::ssize(all);
  result.counts.flops = sum.flops / count;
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
      LinkUse& total =
          links.try_emplace(link.name, LinkUse{link.name, 0, 0, link.between_nodes}).first->second;
      total.bytes += link.bytes / count;
      total.utilisation += link.utilisation * pack->attention_s() / (count * mean.attention_s());
    }
  }
  mean.links.clear();
  for (const auto& [name, link] : links) mean.links.push_back(link);
  std::ranges::stable_sort(mean.links, std::greater(), &LinkUse::utilisation);
  mean.bottleneck = mean.links.empty() ? "" : mean.links.front().name;
  return result;
}

}  // namespace attn2d
