#include "attn2d/sim/engine/analytic/analytic.hpp"
#include "attn2d/sim/engine/engines.hpp"
#include "attn2d/sim/engine/graph/graph_builder.hpp"
#include "attn2d/sim/engine/limits.hpp"

namespace attn2d {
namespace {

/// Every GPU has one task, whose index is the GPU's.
void add_group(GraphBuilder& builder, const Network& network, const CollectiveRun& run,
               const RankGroup& group) {
  const auto bytes = static_cast<double>(run.bytes);
  const std::optional<CollectiveKind> kind = collective_kind_of(run.pattern);
  if (!kind) {
    for (int member = 0; member < group.size; ++member) {
      const Flow flow =
          send_flow(network, group.rank(member), group.rank((member + 1) % group.size),
                    {bytes, 1, group.size, false});
      builder.attend(builder.add_meeting(builder.add_bundle({&flow, 1}), flow.from, 0), flow.to, 0);
    }
    return;
  }
  const int bundle =
      kind == CollectiveKind::kAllToAll
          ? builder.add_all_to_all(group, [&](int, int) { return bytes / group.size; })
          : builder.add_ring(*kind, group, bytes);
  const int meeting = builder.add_meeting(bundle, group.first, 0);
  for (int member = 1; member < group.size; ++member)
    builder.attend(meeting, group.rank(member), 0);
}

}  // namespace

std::optional<CollectiveKind> collective_kind_of(Pattern pattern) {
  switch (pattern) {
    case Pattern::kAllGather:
      return CollectiveKind::kAllGather;
    case Pattern::kReduceScatter:
      return CollectiveKind::kReduceScatter;
    case Pattern::kAllReduce:
      return CollectiveKind::kAllReduce;
    case Pattern::kAllToAll:
      return CollectiveKind::kAllToAll;
    default:
      return std::nullopt;
  }
}

double collective_seconds(const CollectiveRun& run, const Topology& topology, Engine engine) {
  check_limits(run, engine);
  if (run.group_size == 1) return 0;
  const Network network(topology, run.ranks);
  TaskGraph graph;
  graph.steps = 1;
  for (int gpu = 0; gpu < run.ranks; ++gpu) {
    graph.ranks.push_back({gpu, gpu, gpu + 1});
    graph.tasks.push_back({.kind = TaskKind::kTransfer});
  }
  GraphBuilder builder(graph, network);
  for (int tile = 0; tile < run.ranks; tile += run.group_size * run.stride) {
    for (int first = tile; first < tile + run.stride; ++first) {
      add_group(builder, network, run, {first, run.stride, run.group_size});
    }
  }
  const std::optional<Playback> playback = play_with(engine, graph);
  return playback ? playback->end_s : longest_path(graph).end_s;
}

}  // namespace attn2d
