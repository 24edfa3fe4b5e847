#include "attn2d/sim/step/simulation_cache.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <functional>
#include <memory>
#include <mutex>
#include <numeric>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/sim/engine/fold/representatives.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

/// The topology as each group that differs from the others sees it, with its own GPUs numbered
/// from 0. A group differs by its stragglers, or where the end of a node cuts it in two.
std::vector<Topology> views_of_groups(const Topology& topology, int group_gpus, int job_gpus) {
  const int node_gpus = topology.node.gpus;
  std::map<int, std::vector<Straggler>> by_first_gpu;
  const int period = group_gpus < node_gpus ? std::lcm(group_gpus, node_gpus) : group_gpus;
  for (int gpu = 0; gpu < std::min(period, job_gpus); gpu += group_gpus) by_first_gpu[gpu] = {};
  for (Straggler straggler : topology.stragglers) {
    if (straggler.gpu >= job_gpus) continue;
    const int first_gpu = straggler.gpu / group_gpus * group_gpus;
    straggler.gpu -= first_gpu;
    by_first_gpu[first_gpu].push_back(straggler);
  }
  std::vector<Topology> views;
  for (const auto& [first_gpu, stragglers] : by_first_gpu) {
    // Nodes fill in order, so the larger part of a group that is cut is taken to come first.
    const int before_cut = node_gpus - first_gpu % node_gpus;
    const bool is_cut = before_cut < group_gpus && group_gpus < node_gpus;
    const int gpus = is_cut ? std::max(before_cut, group_gpus - before_cut) : node_gpus;
    const auto is_alike = [&, &own = stragglers](const Topology& view) {
      return view.node.gpus == gpus && view.stragglers == own;
    };
    if (std::ranges::any_of(views, is_alike)) continue;
    Topology& view = views.emplace_back(topology);
    view.first_gpu = first_gpu;
    view.first_node = first_gpu / node_gpus;
    view.stragglers = stragglers;
    view.node.gpus = gpus;
    view.network.nics = divide_up(topology.network.nics * gpus, node_gpus);
  }
  return views;
}

/// The same schedule, which builds each rank's program once for all its readers.
Schedule with_kept_programs(Schedule schedule) {
  constexpr int kMostRanksKept = 128;
  if (schedule.workload.ranks > kMostRanksKept) return schedule;
  struct Kept {
    std::once_flag built;
    Program program;
  };
  const auto all = std::make_shared<std::vector<Kept>>(schedule.workload.ranks);
  schedule.program = [all, build = std::move(schedule.program)](int rank) {
    Kept& kept = (*all)[rank];
    std::call_once(kept.built, [&] { kept.program = build(rank); });
    const Program& whole = kept.program;
    const auto borrowed = [](const std::vector<Loop>& loops) {
      std::vector<Loop> views;
      views.reserve(loops.size());
      for (const Loop& loop : loops) views.push_back({loop.count, std::cref(loop.body)});
      return views;
    };
    return Program{rank,
                   whole.slot_count,
                   whole.inputs,
                   whole.outputs,
                   borrowed(whole.forward),
                   borrowed(whole.backward),
                   whole.reserved_bytes};
  };
  return schedule;
}

/// To rank settings by, layouts are alike if their first and last ranks have as many runs and
/// tokens. All cyclic ones then are.
std::string kind_of_layout(const Schedule& schedule) {
  std::string kind;
  for (const int rank : {0, schedule.workload.ranks - 1}) {
    const TokenSet shard = shard_of(schedule, rank).value_or(TokenSet());
    const bool cyclic = std::ranges::any_of(shard.progressions(), [](const Progression& part) {
      return part.stride > 1 && part.size > 2 * part.width;
    });
    kind +=
        cyclic ? "cyclic;" : fmt::format("{} in {};", shard.size(), shard.progressions().size());
  }
  return kind;
}

/// Of a large job, only an even sample of the ranks is counted.
double most_sent_bytes(const recurrent::Layer& layer, bool training) {
  constexpr int kMostCounted = 64;
  const int ranks = layer.layout().ranks();
  std::int64_t most = 0;
  for (int rank = ranks - 1; rank >= 0; rank -= divide_up(ranks, kMostCounted)) {
    most = std::max(most, layer.sent_bytes(rank, Pass::kForward) +
                              (training ? layer.sent_bytes(rank, Pass::kBackward) : 0));
  }
  return static_cast<double>(most);
}

}  // namespace

Counts SimulationCache::count(const Schedule& schedule) const {
  const lowered::Target target = target_of(*topology_);
  if (care_ == Care::kReport) {
    // Under documents or stock kernels, ranks with equal work may still make other calls.
    const bool is_regular = schedule.workload.mask.document_ends().empty() && !target.stock;
    return count_busiest(schedule, kMaxRanks, target, engine_ == Engine::kAnalytic && is_regular);
  }
  // The first rank takes the remainder of ragged shards, the last sees most under a causal mask,
  // and the second is off a grid's diagonal.
  return count_plans(schedule, care_ == Care::kRough ? 1 : 3, target);
}

const SimulatedAttention& SimulationCache::attention(const Schedule& schedule, int rank_stride,
                                                     int job_gpus) {
  const Workload& work = schedule.workload;
  const Sparsity& sparsity = work.sparsity;
  const std::array layer{work.latent.rank,     work.latent.rotary, sparsity.top_k,
                         sparsity.index_heads, sparsity.index_dim, sparsity.pool,
                         sparsity.local};
  const std::string key =
      fmt::format("{} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {}", schedule.spec,
                  fmt::join(layer, ","), rank_stride, job_gpus, work.seq, work.cached, work.batch,
                  work.heads, work.kv_heads, work.head_dim, work.v_head_dim, name_of(work.type),
                  work.training, work.ranks, work.ranks_per_node, work.mask.is_causal(),
                  work.mask.window(), fmt::join(work.mask.document_ends(), ","));
  const auto known = attention_.find(key);
  if (known != attention_.end()) return known->second;
  const Schedule kept = with_kept_programs(schedule);
  return attention_[key] = {predict(kept, engine_, rank_stride, job_gpus), count(kept)};
}

const MixerCost& SimulationCache::mixer(const recurrent::Shape& shape, recurrent::Way way,
                                        const Schedule& attention, int rank_stride, int job_gpus) {
  const Workload& work = attention.workload;
  const std::array sizes{static_cast<int>(shape.rule),
                         shape.heads,
                         shape.key_heads,
                         shape.key_dim,
                         shape.value_dim,
                         shape.conv_width,
                         shape.conv_channels,
                         shape.hidden,
                         work.batch,
                         work.ranks,
                         rank_stride,
                         job_gpus};
  const std::string key =
      fmt::format("{} {} {} {} {} {}", name_of(way), fmt::join(sizes, ","), name_of(work.type),
                  work.training, fmt::join(work.mask.document_ends(), ","),
                  care_ == Care::kReport ? attention.spec : kind_of_layout(attention));
  if (const auto known = mixers_.find(key); known != mixers_.end()) return known->second;

  const recurrent::Layer layer(shape, recurrent::layout_of(attention), way);
  // The backward pass sends the same messages the other way. They go between all pairs of ranks,
  // which in a large job is too many for SimGrid.
  Workload forward = work;
  forward.training = false;
  const bool is_large =
      engine_ == Engine::kSimgrid && work.ranks * rank_stride > kMostGpusReadWhole;
  const Prediction transfers =
      predict(recurrent::transfers_of(layer, forward), is_large ? Engine::kAnalytic : engine_,
              rank_stride, job_gpus);
  return mixers_[key] = {way, transfers.forward_s - transfers.forward_host.wait_s,
                         transfers.forward_host.issue_s, extra_scan(*topology_, layer),
                         care_ == Care::kReport ? most_sent_bytes(layer, work.training) : 0};
}

Prediction SimulationCache::predict(const Schedule& schedule, Engine engine, int rank_stride,
                                    int job_gpus) const {
  std::vector<Prediction> groups;
  const int group_gpus = schedule.workload.ranks * rank_stride;
  for (const Topology& view : views_of_groups(*topology_, group_gpus, job_gpus)) {
    groups.push_back(
        simulate(schedule, view,
                 {.engine = engine, .rank_stride = rank_stride, .rough = care_ == Care::kRough}));
  }
  return std::move(*std::ranges::max_element(groups, {}, &Prediction::attention_s));
}

double SimulationCache::collective_s(const CollectiveRun& run, int job_gpus) {
  if (run.group_size == 1) return 0;
  const std::tuple key{run.pattern, run.bytes, run.ranks, run.group_size, run.stride, job_gpus};
  const auto known = collective_seconds_.find(key);
  if (known != collective_seconds_.end()) return known->second;
  double seconds = 0;
  for (const Topology& view : views_of_groups(*topology_, run.ranks, job_gpus)) {
    seconds = std::max(seconds, collective_seconds(run, view, engine_));
  }
  return collective_seconds_[key] = seconds;
}

}  // namespace attn2d
