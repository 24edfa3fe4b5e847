#pragma once

#include <functional>
#include <unordered_map>

#include "attn2d/sim/cost/collectives.hpp"
#include "attn2d/sim/cost/fingerprint.hpp"
#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// Adds traffic to a TaskGraph. Equal bundles are routed and stored once.
class GraphBuilder {
 public:
  /// `gpus` are those whose programs are read; none means all. Other nodes' links are free, and
  /// what such nodes send to each other is left out.
  GraphBuilder(TaskGraph& graph, const Network& network, std::span<const int> gpus = {});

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
  bool is_read(int gpu) const { return node_is_read_[network_.node_of(gpu)] != 0; }

  TaskGraph& graph_;
  const Network& network_;
  std::vector<char> node_is_read_;
  std::unordered_map<Fingerprint, int> known_bundles_;
};

}  // namespace attn2d
