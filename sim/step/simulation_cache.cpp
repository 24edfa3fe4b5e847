#include "attn2d/sim/step/simulation_cache.hpp"

#include <fmt/format.h>

namespace attn2d {

const Prediction& SimulationCache::attention(const Schedule& schedule, int rank_stride) {
  const Workload& work = schedule.workload;
  const std::string key = fmt::format(
      "{} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {}", schedule.spec, rank_stride, work.seq,
      work.cached, work.batch, work.heads, work.kv_heads, work.head_dim, work.v_head_dim,
      name_of(work.type), work.training, work.ranks, work.ranks_per_node, work.mask.is_causal(),
      work.mask.window(), fmt::join(work.mask.document_ends(), ","));
  const auto known = predictions_.find(key);
  if (known != predictions_.end()) return known->second;
  Prediction prediction =
      simulate(schedule, *topology_, {.engine = engine_, .rank_stride = rank_stride});
  return predictions_.emplace(key, std::move(prediction)).first->second;
}

double SimulationCache::collective_s(const CollectiveRun& run) {
  if (run.group_size == 1) return 0;
  const std::tuple key{run.pattern, run.bytes, run.ranks, run.group_size, run.stride};
  const auto known = collective_seconds_.find(key);
  if (known != collective_seconds_.end()) return known->second;
  return collective_seconds_.emplace(key, collective_seconds(run, *topology_, engine_))
      .first->second;
}

}  // namespace attn2d
