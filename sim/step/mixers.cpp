#include "attn2d/sim/step/mixers.hpp"

#include <algorithm>
#include <numeric>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

using recurrent::Way;

MixerCost fastest(const recurrent::Shape& shape, std::span<const Schedule> packs,
                  std::span<const Way> ways, SimulationCache& simulations, int rank_stride,
                  int job_gpus) {
  if (shape.rule == recurrent::Rule::kNone) ways = ways.first(1);  // they differ only in the scan
  const auto count = static_cast<double>(packs.size());
  std::vector<MixerCost> means;
  for (const Way way : ways) {
    MixerCost& mean = means.emplace_back(MixerCost{way});
    for (const Schedule& attention : packs) {
      const MixerCost& cost = simulations.mixer(shape, way, attention, rank_stride, job_gpus);
      mean.comm_s += cost.comm_s / count;
      mean.sent_bytes += cost.sent_bytes / count;
      mean.scan.seconds += cost.scan.seconds / count;
      mean.scan.issue_s += cost.scan.issue_s / count;
      mean.transfer_issue_s += cost.transfer_issue_s / count;
      mean.scan.elements = std::max(mean.scan.elements, cost.scan.elements);
    }
  }
  const bool training = packs.front().workload.training;
  return std::ranges::min(means, {}, [&](const MixerCost& cost) {
    return (training ? 2 : 1) * cost.comm_s + (training ? 3 : 1) * cost.scan.seconds;
  });
}

recurrent::Shape tensor_share(recurrent::Shape shape, int gpus) {
  for (int* size : {&shape.heads, &shape.key_heads, &shape.conv_channels, &shape.hidden}) {
    *size = divide_up(*size, gpus);
  }
  shape.key_heads = std::gcd(shape.heads, shape.key_heads);
  return shape;
}

}  // namespace

MixerCost mixer_cost(const recurrent::Shape& shape, const Spec& spec, const Layout& layout,
                     const StepOptions& options, SimulationCache& simulations) {
  std::vector<Way> ways = options.recurrent_ways;
  if (ways.empty()) ways = is_frameworks_own(spec, options) ? std::vector{Way::kHeads} : all_ways();
  Workload group = layout.attention;
  if (group.ranks == 1 || group.seq == 1 || layout.sharing != Sharing::kTokens)
    return {ways.front()};

  // After a cache, new tokens are dealt in turn under every algorithm.
  const Spec placing = group.has_cache() ? parse_spec("ring-striped") : spec;
  group.cached = 0;
  group.keeps_cache = false;
  std::vector<Schedule> packs;
  for (const Workload& pack : on_each_pack(group, options.packs)) {
    packs.push_back(make_schedule(placing, pack));
  }
  return fastest(tensor_share(shape, layout.tensor_parallel), packs, ways, simulations,
                 layout.tensor_parallel, layout.gpus());
}

Way choose_way(const recurrent::Shape& shape, const Schedule& attention, const Topology& topology) {
  SimulationCache simulations(topology, Engine::kAnalytic, Care::kEstimate);
  return fastest(shape, {&attention, 1}, all_ways(), simulations, 1, attention.workload.ranks).way;
}

}  // namespace attn2d
