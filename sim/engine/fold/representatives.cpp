#include "attn2d/sim/engine/fold/representatives.hpp"

#include <algorithm>
#include <bit>
#include <set>

#include "attn2d/support/arithmetic.hpp"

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
  // Even shares of a power of two never straddle.
  if (std::has_single_bit(1U * workload.heads) && std::has_single_bit(1U * workload.ranks))
    return 0;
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

/// Nodes that are read together, so that the load on their links is known.
struct Pods {
  int nodes = 1;  ///< in each
  int count = 0;
  int sampled = 0;  ///< all over the job, beside those that stand out
};

Pods pods_of(const Network& network, const Workload& workload) {
  constexpr int kNodesForDocuments = 256;  // any rank may be the busiest
  constexpr int kGpusOnFabric = 1024;      // pods differ in the traffic that stays inside
  const NetworkSpec& spec = network.topology().network;
  const bool packed = !workload.mask.document_ends().empty();
  if (network.gpus() <= kMostGpusReadWhole || network.pod_nodes() == 0)
    return {network.nodes(), 1, 1};
  if (spec.fabric == Fabric::kSwitch) {
    return {1, network.nodes(), packed ? std::min(network.nodes(), kNodesForDocuments) : 0};
  }
  const int nodes = network.pod_nodes();
  const int count = divide_up(network.nodes(), nodes);
  const int wanted =
      std::max(kGpusOnFabric / network.gpus_per_node(), packed ? kNodesForDocuments : 0);
  return {nodes, count, std::min(count, divide_up(wanted, nodes))};
}

std::set<int> representative_pods(const Network& network, const Pods& pods,
                                  const Schedule& schedule, int rank_stride, bool rough) {
  // Masks load the two ends most and least. The third is on no grid's diagonal.
  const int inner = pods.count * 2 / 5;
  if (rough) return {inner};
  std::set<int> chosen = {0, inner, pods.count - 1};
  for (int index = 0; index < pods.sampled; ++index) {
    // An even stride would meet every row of a grid in the same place.
    const int shift = pods.nodes > 1 ? index % (pods.count / pods.sampled) : 0;
    chosen.insert(static_cast<int>(1LL * index * pods.count / pods.sampled) + shift);
  }
  const auto add_pod_of = [&](int gpu) { chosen.insert(network.node_of(gpu) / pods.nodes); };
  for (const Straggler& straggler : network.topology().stragglers) {
    if (straggler.gpu < network.gpus()) add_pod_of(straggler.gpu);
  }
  if (std::ssize(chosen) < pods.count) add_pod_of(rank_with_most_kv_heads(schedule) * rank_stride);
  return chosen;
}

}  // namespace

std::vector<int> representative_gpus(const Network& network, const Schedule& schedule,
                                     int rank_stride, bool rough) {
  std::vector<int> gpus;
  const Pods pods = pods_of(network, schedule.workload);
  const int pod_gpus = std::min(pods.nodes, network.nodes()) * network.gpus_per_node();
  for (const int pod : representative_pods(network, pods, schedule, rank_stride, rough)) {
    const int end = std::min(network.gpus(), (pod + 1) * pod_gpus);
    for (int gpu = pod * pod_gpus; gpu < end; ++gpu) gpus.push_back(gpu);
  }
  return gpus;
}

}  // namespace attn2d
