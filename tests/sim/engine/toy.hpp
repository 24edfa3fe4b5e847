#pragma once

#include <gmock/gmock.h>

#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/topologies/topology.hpp"

// A cluster and schedules whose times can be worked out on paper.
namespace attn2d::toy {

inline constexpr double kNicBytesPerS = 1e9;
inline constexpr double kLatencyS = 1e-5;
inline constexpr std::int64_t kMegabyte = 1'000'000;
inline constexpr double kMegabyteS = kMegabyte / kNicBytesPerS;

/// One switch, and one NIC in each node. Clearing a buffer takes as long as sending it.
inline Topology cluster(int gpus_per_node = 1) {
  Topology topology;
  topology.gpu.peak_flops_per_s = 1e12;
  topology.gpu.memory_bytes_per_s = kNicBytesPerS;
  topology.node.gpus = gpus_per_node;
  topology.node.nvlink_bytes_per_s = 100 * kNicBytesPerS;
  topology.network.nic_bytes_per_s = kNicBytesPerS;
  topology.network.connection.latency_s = kLatencyS;
  return topology;
}

inline Buffer buffer(int slot, std::int64_t bytes) {
  return {.slot = slot, .tokens = TokenSet::range({0, bytes / 4}), .heads = {0, 1}};
}
inline Operation kernel(int slot, std::int64_t bytes) {
  return {Stream::kCompute, Clear{buffer(slot, bytes)}};
}
inline Operation send(int peer, std::int64_t bytes, int slot = 0) {
  return {Stream::kCommunication, Exchange{{{peer, buffer(slot, bytes)}}, {}}};
}
inline Operation receive(int peer, std::int64_t bytes, int slot = 0) {
  return {Stream::kCommunication, Exchange{{}, {{peer, buffer(slot, bytes)}}}};
}
/// From slot 0 to the next rank, and into slot 1 from the one before.
inline Operation shift(int rank, int ranks, std::int64_t bytes) {
  return {Stream::kCommunication, Exchange{{{(rank + 1) % ranks, buffer(0, bytes)}},
                                           {{(rank + ranks - 1) % ranks, buffer(1, bytes)}}}};
}

using Body = std::function<Operations(int rank, int iteration)>;

/// A forward pass of one loop.
inline Schedule schedule(int ranks, int iterations, const Body& body) {
  const auto program = [=](int rank) {
    const auto append = [=](int iteration, Operations& out) {
      for (const Operation& operation : body(rank, iteration)) out.push_back(operation);
    };
    return Program{.rank = rank, .slot_count = 4, .forward = {{iterations, append}}};
  };
  return {.spec = "toy", .workload = {.ranks = ranks}, .program = program};
}

inline auto within(double share, double expected) {
  return testing::DoubleNear(expected, share * expected);
}

template <typename Error>
auto throws(const char* text) {
  return testing::ThrowsMessage<Error>(testing::HasSubstr(text));
}

inline Workload layer(const Topology& topology, int ranks, std::int64_t seq) {
  return {.seq = seq,
          .heads = 16,
          .kv_heads = 16,
          .head_dim = 128,
          .v_head_dim = 128,
          .ranks = ranks,
          .ranks_per_node = topology.node.gpus};
}

}  // namespace attn2d::toy
