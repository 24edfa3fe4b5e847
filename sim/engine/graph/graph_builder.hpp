#pragma once

#include <functional>
#include <unordered_map>

#include "attn2d/sim/cost/collectives.hpp"
#include "attn2d/sim/engine/graph/fingerprint.hpp"
#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// Adds traffic to a TaskGraph. Equal bundles are routed and stored once.
class GraphBuilder {
 public:
  GraphBuilder(TaskGraph& graph, const Network& network);

  // These return a bundle.
  int add_bundle(std::span<const Flow> flows, int rounds = 1);
  int add_ring(CollectiveKind kind, const RankGroup& gpus, double bytes);
  /// `piece_bytes` takes two members of the group.
  int add_all_to_all(const RankGroup& gpus,
                     const std::function<double(int from, int to)>& piece_bytes,
                     int communicator_size = 0);

  /// A meeting that `task` is the first to attend; see Meeting::turn.
  int add_meeting(int bundle, int task, int turn);
  void attend(int meeting, int task, int turn);

 private:
  TaskGraph& graph_;
  const Network& network_;
  std::unordered_map<Fingerprint, int> known_bundles_;
};

}  // namespace attn2d
