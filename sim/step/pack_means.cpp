#include "attn2d/sim/step/pack_means.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>

#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr std::array kTimes{&Prediction::forward_s, &Prediction::backward_s, &Prediction::compute_s,
                            &Prediction::exposed_comm_s};

/// Of each pack of the whole sample: the time of the simulated pack nearest in work, and kernel
/// time for the difference.
std::vector<double> estimated_seconds(const PackSample& few, const std::vector<double>& few_s,
                                      Workload group, const Topology& topology) {
  const std::int64_t window = group.mask.window();
  group.mask = group.mask.with_documents({group.seq});
  const double work_s = (even_attention_s(group, Pass::kForward, topology) +
                         even_attention_s(group, Pass::kBackward, topology)) /
                        attention_work({group.seq}, window);
  std::vector<double> known, seconds;
  known.reserve(few.packs.size());
  for (const Pack& pack : few.packs) known.push_back(attention_work(pack, window));
  for (const Pack& pack : few.whole->packs) {
    const double work = attention_work(pack, window);
    const auto nearest =
        std::ranges::min_element(known, {}, [&](double own) { return std::abs(own - work); });
    const double overhead_s = few_s[nearest - known.begin()] - work_s * *nearest;
    seconds.push_back(work_s * work + std::max(0.0, overhead_s));
  }
  return seconds;
}

/// `shares` weigh the predictions.
Prediction mean_of(const std::vector<const Prediction*>& all, const std::vector<double>& shares) {
  Prediction mean = *std::ranges::max(all, {}, &Prediction::attention_s);
  if (shares == std::vector{1.0}) return mean;
  const auto weighted = [&](auto value_of) {
    double sum = 0;
    for (std::size_t index = 0; index < all.size(); ++index) {
      sum += shares[index] * value_of(*all[index]);
    }
    return sum;
  };
  for (double Prediction::*time : kTimes) mean.*time = weighted(std::mem_fn(time));
  for (HostUse Prediction::*host : {&Prediction::forward_host, &Prediction::backward_host}) {
    mean.*host = {weighted([&](const Prediction& pack) { return (pack.*host).issue_s; }),
                  weighted([&](const Prediction& pack) { return (pack.*host).wait_s; })};
  }
  std::map<std::string, LinkUse> links;
  for (std::size_t index = 0; index < all.size(); ++index) {
    const Prediction& pack = *all[index];
    mean.folding.uncertainty = std::max(mean.folding.uncertainty, pack.folding.uncertainty);
    for (const LinkUse& link : pack.links) {
      LinkUse& total =
          links.try_emplace(link.name, LinkUse{link.name, 0, 0, link.between_nodes}).first->second;
      total.bytes += shares[index] * link.bytes;
      total.utilisation +=
          shares[index] * link.utilisation * pack.attention_s() / mean.attention_s();
    }
  }
  mean.links.clear();
  for (const auto& [name, link] : links) mean.links.push_back(link);
  std::ranges::stable_sort(mean.links, std::greater(), &LinkUse::utilisation);
  mean.bottleneck = mean.links.empty() ? "" : mean.links.front().name;
  return mean;
}

}  // namespace

double even_attention_s(const Workload& workload, Pass pass, const Topology& topology) {
  if (pass == Pass::kBackward && !workload.training) return 0;
  const TokenSet queries = TokenSet::range(workload.query_positions());
  const TokenSet keys = TokenSet::range(workload.key_positions());
  if (workload.sparsity) {
    return sparse_seconds(topology, workload, pass, queries, keys, workload.heads) / workload.ranks;
  }
  return attention_seconds(topology, kernel_shape(topology.attention, pass, queries, keys,
                                                  workload.heads, workload)) /
         workload.ranks;
}

PackedPrediction predict_on_packs(const Spec& spec, const Workload& group,
                                  const StepOptions& options, SimulationCache& simulations) {
  const Packs& packs = options.packs;
  if (packs && packs->is_dynamic && spec.algorithm->name != kBaselineAlgorithm) {
    throw Infeasible("--dynamic-cp is modelled with ring-zigzag alone");
  }
  Workload each = as_run(group, spec, options);
  // The micro-batches of a step that was laid out run one after another.
  const int turns = packs && !whole_of(packs)->places.empty() ? std::exchange(each.batch, 1) : 1;
  std::vector<const Prediction*> all;
  std::vector<double> shares;
  PackedPrediction result;
  double sent_bytes = 0;
  double flops = 0;
  for (const Workload& pack : on_each_pack(each, packs)) {
    const SimulatedAttention& one = simulations.attention(
        make_schedule(spec, pack), options.tensor_parallel, total_gpus(group, options));
    shares.push_back(packs ? turns * packs->share(all.size()) : 1);
    all.push_back(&one.prediction);
    keep_largest(result.counts, one.counts);
    sent_bytes += shares.back() * static_cast<double>(one.counts.sent_bytes);
    flops += shares.back() * one.counts.flops;
    result.pack_seconds.push_back(one.prediction.attention_s());
  }
  result.counts.sent_bytes = std::llround(sent_bytes);
  result.counts.flops = flops;
  if (packs && packs->whole) {
    const double simulated_s = packs->mean_of(result.pack_seconds);
    result.pack_seconds =
        estimated_seconds(*packs, result.pack_seconds, each, simulations.topology());
    const double factor = packs->whole->mean_of(result.pack_seconds) / simulated_s;
    for (double& share : shares) share *= factor;
  }
  for (double& seconds : result.pack_seconds) seconds *= turns;
  result.attention = mean_of(all, shares);
  return result;
}

}  // namespace attn2d
