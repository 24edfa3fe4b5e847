#pragma once

#include <optional>
#include <vector>

#include "attn2d/sim/cost/fingerprint.hpp"
#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// Parts of a graph with the same colour cannot be told apart by what they do or whom they meet.
struct Colouring {
  std::vector<Fingerprint> ranks, links, meetings, flows;
  /// No further round would tell more parts apart, so equal parts take exactly equal times.
  bool stable = false;
};

/// Colour refinement: each round tells apart the parts whose neighbours differ. Gives up once ranks
/// and links have more than `most_colours`.
std::optional<Colouring> colour_graph(const TaskGraph& graph, int max_rounds,
                                      std::size_t most_colours);

/// One rank and one meeting of each colour. Links of one colour add their rates, and flows of one
/// colour their counts, so max-min sharing gives every flow the rate that it had.
TaskGraph merge_equal_parts(const TaskGraph& graph, const Colouring& colouring);

}  // namespace attn2d
