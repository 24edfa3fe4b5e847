#include "attn2d/sim/calibrate/pattern_time.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/sim/cost/flows.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// The least time in which flows that start together can end.
class LinkLoads {
 public:
  explicit LinkLoads(const Network& network) : network_(network), loads_(network.link_count()) {}

  /// `copies` stands for as many flows, which load links like this one's equally.
  void add(const Flow& flow, int copies = 1) {
    seconds_ = std::max(seconds_, flow.latency_s + flow.bytes / flow.max_bytes_per_s);
    route_.clear();
    network_.append_route(flow.from, flow.to, route_);
    for (const int link : route_) {
      Load& load = loads_[link];
      load.bytes += flow.bytes * copies;
      load.idle_s = std::min(load.idle_s, flow.latency_s);
    }
  }

  double seconds() const {
    double seconds = seconds_;
    for (int link = 0; link < network_.link_count(); ++link) {
      const Load& load = loads_[link];
      if (load.bytes == 0) continue;
      seconds = std::max(seconds, load.idle_s + load.bytes / network_.link_bytes_per_s(link));
    }
    return seconds;
  }

 private:
  struct Load {
    double bytes = 0;
    double idle_s = kUnlimited;  ///< until its first flow starts to move
  };

  const Network& network_;
  std::vector<Load> loads_;
  std::vector<int> route_;
  double seconds_ = 0;
};

void load_ring_shift(const Network& network, const Send& send, LinkLoads& loads) {
  for (int gpu = 0; gpu < network.gpus(); ++gpu) {
    loads.add(send_flow(network, gpu, (gpu + 1) % network.gpus(), send));
  }
}

void load_ring_collective(const Network& network, CollectiveKind kind, double bytes,
                          LinkLoads& loads) {
  const CollectiveSteps ring = ring_collective_steps(network, kind, {0, 1, network.gpus()}, bytes);
  for (Flow flow : ring.flows) {
    flow.bytes *= ring.steps;
    flow.latency_s *= ring.steps;
    loads.add(flow);
  }
}

/// Nodes are equally full, so a GPU's flows to another node load the links as if they all went to
/// its counterpart there. On one switch, any other node stands for them all.
void load_all_to_all(const Network& network, double bytes, LinkLoads& loads) {
  const int gpus = network.gpus();
  if (gpus > kMaxAllToAllGpus) {
    throw InputError(
        fmt::format("an all-to-all of {} GPUs is past the limit of {}", gpus, kMaxAllToAllGpus));
  }
  const NetworkSpec& spec = network.topology().network;
  const int per_node = network.gpus_per_node();
  const bool one_switch = spec.fabric == Fabric::kSwitch && !spec.routes;
  const int remote_copies = one_switch ? std::max(gpus - per_node, 1) : per_node;
  const auto add = [&](int from, int to, int copies) {
    loads.add(all_to_all_flow(network, {0, 1, gpus}, from, to, bytes / gpus), copies);
  };
  for (int from = 0; from < gpus; ++from) {
    const int first = from - from % per_node;
    for (int to = first; to < std::min(first + per_node, gpus); ++to) {
      if (to != from) add(from, to, 1);
    }
    for (int offset = per_node; offset < gpus; offset += remote_copies) {
      add(from, (from + offset) % gpus, remote_copies);
    }
  }
}

}  // namespace

double pattern_seconds(const Network& network, Pattern pattern, double bytes, bool beside_kernels) {
  LinkLoads loads(network);
  const std::optional<CollectiveKind> kind = collective_kind_of(pattern);
  if (!kind) {
    load_ring_shift(network, {bytes, 1, network.gpus(), beside_kernels}, loads);
  } else if (*kind == CollectiveKind::kAllToAll) {
    load_all_to_all(network, bytes, loads);
  } else {
    load_ring_collective(network, *kind, bytes, loads);
  }
  return loads.seconds();
}

}  // namespace attn2d
