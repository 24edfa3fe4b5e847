#include "attn2d/sim/engine/fold/representatives.hpp"

#include <algorithm>
#include <set>

namespace attn2d {
namespace {

/// The kv heads that a rank attends to in the first iteration of each forward loop, added up.
int kv_heads_read(const Program& program) {
  Operations operations;
  for (const Loop& loop : program.forward) {
    if (loop.count > 0) loop.body(0, operations);
  }
  int heads = 0;
  for (const Operation& operation : operations) {
    if (const auto* attend = std::get_if<Attend>(&operation.action))
      heads += attend->k.heads.size();
  }
  return heads;
}

/// Under GQA, a rank whose query heads straddle two groups moves twice the keys of its neighbours.
/// Heads change from rank to rank or from block to block, so the search takes both strides.
int rank_with_most_kv_heads(const Schedule& schedule) {
  constexpr int kCandidates = 64;
  const Workload& workload = schedule.workload;
  if (workload.kv_heads == 1 || workload.kv_heads == workload.heads) return 0;
  std::set<int> candidates;
  for (int index = 0; index < kCandidates; ++index) {
    candidates.insert({index % workload.ranks, index * workload.ranks / kCandidates});
  }
  int best_rank = 0, most_heads = 0;
  for (const int rank : candidates) {
    if (const int heads = kv_heads_read(schedule.program(rank)); heads > most_heads) {
      best_rank = rank;
      most_heads = heads;
    }
  }
  return best_rank;
}

std::set<int> representative_nodes(const Network& network, const Schedule& schedule,
                                   int rank_stride) {
  constexpr int kSmallJobGpus = 32;
  constexpr int kNodesForDocuments = 256;  // any rank may be the busiest
  const NetworkSpec& spec = network.topology().network;
  const int nodes = network.nodes();
  const bool packed = !schedule.workload.mask.document_ends().empty();
  int count = packed ? std::min(nodes, kNodesForDocuments) : 0;
  if (spec.fabric != Fabric::kSwitch || spec.routes || network.gpus() <= kSmallJobGpus) {
    count = nodes;
  }

  // Masks load the two ends most and least. The third node is on no grid's diagonal.
  std::set<int> chosen = {0, nodes * 2 / 5, nodes - 1};
  for (int index = 0; index < count; ++index) chosen.insert(1LL * index * nodes / count);
  for (const Straggler& straggler : network.topology().stragglers) {
    if (straggler.gpu < network.gpus()) chosen.insert(network.node_of(straggler.gpu));
  }
  if (std::ssize(chosen) < nodes) {
    chosen.insert(network.node_of(rank_with_most_kv_heads(schedule) * rank_stride));
  }
  return chosen;
}

}  // namespace

std::vector<int> representative_gpus(const Network& network, const Schedule& schedule,
                                     int rank_stride) {
  std::vector<int> gpus;
  for (const int node : representative_nodes(network, schedule, rank_stride)) {
    const int end = std::min(network.gpus(), (node + 1) * network.gpus_per_node());
    for (int gpu = node * network.gpus_per_node(); gpu < end; ++gpu) gpus.push_back(gpu);
  }
  return gpus;
}

}  // namespace attn2d
