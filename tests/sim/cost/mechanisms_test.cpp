// The host, PCIe trees, NCCL's choices and kernels by name, against figures worked out on paper.
#include <gmock/gmock.h>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

Topology teraflop_cluster(const std::string& keys) {
  return parse_topology("gpu.peak = \"1 TFLOP/s\"\n" + keys, "toy");
}

TEST(PcieTree, SwitchesRootsAndSocketsAreShared) {
  const std::string node =
      "[node]\ngpus = 8\ninterconnect = \"pcie\"\npcie_rate = \"8 GB/s\"\ngpus_per_switch = 2\n"
      "gpus_per_socket = 4\n";
  // Pairs of GPUs, `stride` apart, swap 8 GB.
  const auto swap_s = [&](const char* keys, int stride) {
    return collective_seconds({Pattern::kRingShift, 8'000'000'000, 8, 2, stride},
                              teraflop_cluster(node + keys));
  };
  EXPECT_NEAR(swap_s("", 4), 1, 1e-6);
  EXPECT_NEAR(swap_s("switch_rate = \"4 GB/s\"", 1), 1, 1e-6);
  EXPECT_NEAR(swap_s("switch_rate = \"4 GB/s\"", 2), 4, 1e-6);
  EXPECT_NEAR(swap_s("socket_rate = \"4 GB/s\"", 2), 1, 1e-6);
  EXPECT_NEAR(swap_s("socket_rate = \"4 GB/s\"", 4), 8, 1e-6);
  EXPECT_NEAR(swap_s("root_rate = \"4 GB/s\"", 1), 1, 1e-6);
  EXPECT_NEAR(swap_s("root_rate = \"4 GB/s\"\npeer_to_peer = false", 1), 8, 1e-6);
}

TEST(NcclChoices, SmallAllReducesTakeATreeAndLargeOnesARing) {
  const std::string network = "[network]\nrate = \"10 GB/s\"\nstep_latency = \"20 us\"\n";
  const Topology tuned = teraflop_cluster(
      network + "nccl_tuning = true\nll_step_latency = \"5 us\"\nll128_step_latency = \"9 us\"");
  const auto seconds = [&](Pattern pattern, std::int64_t bytes, int nodes) {
    return collective_seconds({pattern, bytes, nodes, nodes}, tuned);
  };
  EXPECT_NEAR(seconds(Pattern::kAllReduce, 8, 64), 2 * 6 * 5e-6, 3e-6);
  EXPECT_NEAR(seconds(Pattern::kAllGather, 64, 64), 63 * 5e-6, 3e-6);
  EXPECT_NEAR(seconds(Pattern::kAllReduce, 40'000'000'000, 4), 2 * 3, 0.01);
  EXPECT_NEAR(collective_seconds({Pattern::kAllGather, 64, 64, 64}, teraflop_cluster(network)),
              63 * 20e-6, 3e-6);
}

TEST(Host, APassIsNoShorterThanItsCallsTakeToIssue) {
  const Topology slow_host = teraflop_cluster(
      "network.rate = \"100 GB/s\"\nhost.attention = \"1 ms\"\nhost.transfer = \"2 ms\"");
  Workload workload{
      .seq = 64, .heads = 1, .kv_heads = 1, .head_dim = 64, .v_head_dim = 64, .ranks = 4};
  workload.training = false;
  for (const Engine engine : {Engine::kSimgrid, Engine::kExact, Engine::kAnalytic}) {
    const Prediction brief = simulate(make_schedule("ring-zigzag", workload), slow_host, {engine});
    EXPECT_NEAR(brief.attention_s(), 4 * 1e-3 + 3 * 2e-3, 1e-6);
  }
  workload.seq = 1 << 16;
  EXPECT_EQ(simulate(make_schedule("ring-zigzag", workload), slow_host).host_wait_s(), 0);
}

TEST(Decoding, OneQueryTakesAsLongAsReadingTheCache) {
  const Topology gpu = parse_topology(
      "gpu.peak = \"1000 TFLOP/s\"\ngpu.processors = 100\ngpu.memory_rate = \"1 "
      "TB/s\"\nattention.tile = 64",
      "toy");
  Workload workload{.seq = 1, .heads = 8, .kv_heads = 2, .head_dim = 128, .v_head_dim = 128};
  workload.training = false;
  workload.cached = 1'000'000;
  const double read_s = 1e6 * 2 * 2 * 128 * 2 / 1e12;
  EXPECT_NEAR(simulate(make_schedule("tree", workload), gpu).attention_s() / read_s, 1, 0.05);
}

}  // namespace
}  // namespace attn2d
