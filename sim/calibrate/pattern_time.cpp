#include "attn2d/sim/calibrate/pattern_time.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <set>
#include <tuple>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Sorts hops into kinds whose flows are equal, and counts each kind on each link.
class HopCensus {
 public:
  explicit HopCensus(const Network& network) : network_(network), counts_(network.link_count()) {}

  /// `copies` stands for as many hops, which load links like this one's equally.
  void add(const RingHop& hop, int copies = 1) {
    const bool local = network_.same_node(hop.from, hop.to);
    const std::tuple key(local ? network_.roots_between(hop.from, hop.to) : -1, hop.rings,
                         network_.route_latency_s(hop.from, hop.to));
    const auto [known, is_new] = kinds_.try_emplace(key, examples_.size());
    if (is_new) examples_.push_back(hop);
    route_.clear();
    network_.append_route(hop.from, hop.to, route_);
    for (const int link : route_) {
      counts_[link].resize(examples_.size());
      counts_[link][known->second] += copies;
    }
  }

  /// Nodes are equally full, so a GPU's flows to another node load the links as if they all went to
  /// its counterpart there. On one switch, any other node stands for them all.
  void add_all_to_all() {
    const int gpus = network_.gpus();
    const NetworkSpec& spec = network_.topology().network;
    const int per_node = network_.gpus_per_node();
    const bool one_switch = spec.fabric == Fabric::kSwitch && !spec.routes;
    const int remote_copies = one_switch ? std::max(gpus - per_node, 1) : per_node;
    for (int from = 0; from < gpus; ++from) {
      const int first = from - from % per_node;
      for (int to = first; to < std::min(first + per_node, gpus); ++to) {
        if (to != from) add({from, to});
      }
      for (int offset = per_node; offset < gpus; offset += remote_copies) {
        add({from, (from + offset) % gpus}, remote_copies);
      }
    }
  }

  const std::vector<RingHop>& examples() const { return examples_; }
  /// By kind; kinds past the end do not cross it.
  const std::vector<double>& counts_on(int link) const { return counts_[link]; }

 private:
  const Network& network_;
  std::map<std::tuple<int, int, double>, std::size_t> kinds_;
  std::vector<RingHop> examples_;
  std::vector<std::vector<double>> counts_;
  std::vector<int> route_;
};

}  // namespace

PatternTimer::PatternTimer(const Network& network, Pattern pattern) : pattern_(pattern) {
  const int gpus = network.gpus();
  HopCensus census(network);
  if (pattern == Pattern::kRingShift) {
    for (int gpu = 0; gpu < gpus; ++gpu) census.add({gpu, (gpu + 1) % gpus});
  } else if (pattern == Pattern::kAllToAll) {
    census.add_all_to_all();
  } else {
    layout_ = ring_layout(network, {0, 1, gpus});
    for (const RingHop& hop : layout_.hops) census.add(hop);
  }
  layout_.hops = census.examples();

  std::set<std::tuple<LinkKind, double, std::vector<double>>> seen;
  for (int link = 0; link < network.link_count(); ++link) {
    const std::vector<double>& flows = census.counts_on(link);
    if (flows.empty()) continue;
    if (seen.emplace(network.link_kind(link), network.link_bytes_per_s(link), flows).second) {
      links_.push_back({link, flows});
    }
  }
}

CollectiveSteps PatternTimer::steps(const Network& network, double bytes,
                                    bool beside_kernels) const {
  const std::optional<CollectiveKind> kind = collective_kind_of(pattern_);
  if (kind && *kind != CollectiveKind::kAllToAll) {
    return steps_over_hops(network, *kind, layout_, bytes);
  }
  const int gpus = network.gpus();
  CollectiveSteps result{1, {}};
  for (const RingHop& hop : layout_.hops) {
    result.flows.push_back(
        kind ? all_to_all_flow(network, {0, 1, gpus}, hop.from, hop.to, bytes / gpus)
             : send_flow(network, hop.from, hop.to, {bytes, 1, gpus, beside_kernels}));
  }
  return result;
}

double PatternTimer::seconds(const Network& network, double bytes, bool beside_kernels) const {
  const CollectiveSteps all = steps(network, bytes, beside_kernels);
  double step_s = 0;
  for (const Flow& flow : all.flows) {
    step_s = std::max(step_s, flow.latency_s + flow.bytes / flow.max_bytes_per_s);
  }
  for (const LoadedLink& link : links_) {
    double load_bytes = 0;
    double idle_s = kUnlimited;  // until its first flow starts to move
    for (std::size_t kind = 0; kind < link.flows.size(); ++kind) {
      if (link.flows[kind] == 0) continue;
      load_bytes += link.flows[kind] * all.flows[kind].bytes;
      idle_s = std::min(idle_s, all.flows[kind].latency_s);
    }
    step_s = std::max(step_s, idle_s + load_bytes / network.link_bytes_per_s(link.link));
  }
  return step_s * all.steps;
}

double pattern_seconds(const Network& network, Pattern pattern, double bytes) {
  if (pattern == Pattern::kAllToAll && network.gpus() > kMaxAllToAllGpus) {
    throw InputError(fmt::format("an all-to-all of {} GPUs is past the limit of {}", network.gpus(),
                                 kMaxAllToAllGpus));
  }
  return PatternTimer(network, pattern).seconds(network, bytes);
}

}  // namespace attn2d
