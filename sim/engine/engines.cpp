#include "attn2d/sim/engine/engines.hpp"

#include <algorithm>
#include <limits>

#include "attn2d/sim/engine/analytic/analytic.hpp"
#include "attn2d/sim/engine/fold/symmetry.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"

namespace attn2d {
namespace {

constexpr int kRefinementRounds = 6;
/// Above this, ranks are also merged that differ only in what lies kRefinementRounds hops away.
constexpr std::size_t kMostRanksMergedExactly = 512;
/// A larger job with too little symmetry would keep SimGrid's solver for minutes, so it is given
/// up.
constexpr std::size_t kMostRanksSolvedUnmerged = 2048;
constexpr std::size_t kMostColoursSolved = 4096;

/// play_on_simgrid, in SimGrid's own process.
Playback play_in_server(const TaskGraph& graph, int max_rounds) {
  Playback playback;
  unpack(ask_simgrid(SimgridTask::kPlay, pack(graph, max_rounds)), playback);
  return playback;
}

/// A collective's equal steps become as many larger ones as a fixed number of flows allows. More
/// than one keeps the gaps that latency leaves for other traffic.
int affordable_rounds(const TaskGraph& graph) {
  constexpr std::int64_t kFlowBudget = 100'000;
  constexpr std::int64_t kMostRounds = 32;
  std::int64_t flows_per_round = 1;
  for (const Meeting& meeting : graph.meetings) {
    const Bundle& bundle = graph.bundles[meeting.bundle];
    if (bundle.rounds > 1) flows_per_round += bundle.end_flow - bundle.first_flow;
  }
  return static_cast<int>(std::clamp<std::int64_t>(kFlowBudget / flows_per_round, 1, kMostRounds));
}

std::optional<Playback> play_folded(const TaskGraph& graph) {
  if (!graph.notes.empty()) return play_in_server(graph, affordable_rounds(graph));
  const bool is_huge = graph.ranks.size() > kMostRanksSolvedUnmerged;
  const std::optional<Colouring> colouring =
      colour_graph(graph, kRefinementRounds,
                   is_huge ? kMostColoursSolved : std::numeric_limits<std::size_t>::max());
  if (!colouring) return std::nullopt;
  if (!colouring->stable && graph.ranks.size() <= kMostRanksMergedExactly) {
    return play_in_server(graph, affordable_rounds(graph));
  }
  const TaskGraph merged = merge_equal_parts(graph, *colouring);
  return play_in_server(merged, affordable_rounds(merged));
}

}  // namespace

const char* name_of(Engine engine) {
  if (engine == Engine::kSimgrid) return "simgrid";
  return engine == Engine::kExact ? "exact" : "analytic";
}

Engine parse_engine(std::string_view name) {
  std::vector<std::string> known;
  for (const Engine engine : {Engine::kSimgrid, Engine::kExact, Engine::kAnalytic}) {
    if (lowercase(name) == name_of(engine)) return engine;
    known.emplace_back(name_of(engine));
  }
  throw InputError(unknown_name_message("engine", name, known));
}

std::optional<Playback> play_with(Engine engine, const TaskGraph& graph) {
  if (engine == Engine::kAnalytic) return longest_path(graph);
  if (engine == Engine::kSimgrid) return play_folded(graph);
  return play_in_server(graph, std::numeric_limits<int>::max());
}

}  // namespace attn2d
