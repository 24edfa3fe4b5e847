#include <gmock/gmock.h>

#include <map>

#include "attn2d/sim/cost/collectives.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

using ::testing::ElementsAre;

/// Nodes of 4 GPUs and 2 NICs of 10 GB/s, and whatever `more` says.
Topology small_cluster(const std::string& more = "") {
  return parse_topology(
      "gpu.peak = \"1 TFLOP/s\"\nnode.gpus = 4\nnode.nvlink_rate = \"100 GB/s\"\n"
      "network.nics = 2\nnetwork.rate = \"10 GB/s\"\n" +
          more,
      "small");
}

std::vector<int> route_of(const Network& network, int from, int to) {
  std::vector<int> links;
  network.append_route(from, to, links);
  return links;
}

std::vector<std::string> route_names(const Network& network, int from, int to) {
  std::vector<std::string> names;
  for (const int link : route_of(network, from, to)) names.push_back(network.link_name(link));
  return names;
}

TEST(Network, AGpuLeavesItsNodeThroughItsOwnNic) {
  const Network network(small_cluster(), 8);
  EXPECT_THAT(route_names(network, 0, 3), ElementsAre("GPU 0 NVLink out", "GPU 3 NVLink in"));
  EXPECT_THAT(route_names(network, 3, 5), ElementsAre("node 0 NIC 1 out", "node 1 NIC 0 in"));
}

TEST(Network, OnlyAPairSharesNvlink) {
  const Network network(
      small_cluster("node.interconnect = \"nvlink-pairs\"\nnode.pcie_rate = \"20 GB/s\""), 8);
  EXPECT_THAT(route_names(network, 6, 7), ElementsAre("GPU 6 NVLink out", "GPU 7 NVLink in"));
  EXPECT_THAT(route_names(network, 1, 2), ElementsAre("GPU 1 PCIe out", "GPU 2 PCIe in"));
}

TEST(Network, AFatTreesUplinkIsOversubscribed) {
  const Network network(
      small_cluster("network.fabric = \"fat-tree\"\nnetwork.nodes_per_switch = 2\n"
                    "network.oversubscription = 4\nnetwork.hop_latency = \"1us\""),
      16);
  EXPECT_EQ(route_of(network, 0, 4).size(), 2U);
  EXPECT_THAT(route_names(network, 0, 8), ElementsAre("node 0 NIC 0 out", "leaf 0 uplink",
                                                      "leaf 1 downlink", "node 2 NIC 0 in"));
  EXPECT_DOUBLE_EQ(network.link_bytes_per_s(route_of(network, 0, 8)[1]), 2 * 2 * 10e9 / 4);
  EXPECT_DOUBLE_EQ(network.route_latency_s(0, 8), 2e-6);
}

TEST(Network, ATorusRouteIsAShortestOne) {
  const Network network(small_cluster("network.fabric = \"torus\"\nnetwork.link_rate = \"5 GB/s\""),
                        64, 1);
  const auto distance = [](int a, int b) { return std::min((a - b + 4) % 4, (b - a + 4) % 4); };
  for (int to = 0; to < 64; ++to) {
    if (to == 21) continue;  // at (1, 1, 1)
    const int hops = distance(1, to % 4) + distance(1, to / 4 % 4) + distance(1, to / 16);
    EXPECT_EQ(route_of(network, 21, to).size(), 2U + hops) << to;
  }
}

TEST(Network, EveryPresetRoutesAtAnySize) {
  for (const std::string& name : topology_preset_names()) {
    for (const int gpus : {2, 7, 37, 101, 1000, 16384}) {
      const Network network(load_topology(name), gpus);
      for (int to = 0; to < gpus - 1; to += 1 + gpus / 20) {
        for (const int link : route_of(network, gpus - 1, to)) {
          ASSERT_LT(link, network.link_count()) << name << " " << gpus;
          ASSERT_GT(network.link_bytes_per_s(link), 0) << name << " " << network.link_name(link);
        }
      }
    }
  }
}

TEST(Network, AStragglerSlowsItsPartAlone) {
  const Network network(small_cluster("[[straggler]]\npart = \"nic\"\ngpu = 3\nslowdown = 4\n"
                                      "[[straggler]]\ngpu = 5\nslowdown = 2"),
                        8);
  EXPECT_DOUBLE_EQ(network.link_bytes_per_s(route_of(network, 2, 4)[0]), 2.5e9);
  EXPECT_DOUBLE_EQ(network.link_bytes_per_s(route_of(network, 4, 2)[1]), 2.5e9);
  EXPECT_DOUBLE_EQ(network.link_bytes_per_s(route_of(network, 1, 4)[0]), 10e9);
  EXPECT_EQ(network.gpu_slowdown(5), 2);
  EXPECT_EQ(network.gpu_slowdown(3), 1);
}

TEST(Network, ASecondNodeNeedsANetwork) {
  EXPECT_THROW(Network(parse_topology("gpu.peak = \"1 TFLOP/s\"", "alone"), 2), InputError);
}

TEST(Flows, EveryMemberOfARingSendsAndReceivesItsShare) {
  const Network network(small_cluster(), 32);
  for (const RankGroup& group : {RankGroup{0, 1, 4}, RankGroup{0, 1, 16}, RankGroup{1, 2, 8},
                                 RankGroup{2, 4, 8}, RankGroup{3, 1, 7}, RankGroup{0, 3, 9}}) {
    const CollectiveSteps ring =
        ring_collective_steps(network, CollectiveKind::kAllGather, group, 1e6 * group.size);
    EXPECT_EQ(ring.steps, group.size - 1);
    std::map<int, double> sent;
    std::map<int, double> received;
    for (const Flow& flow : ring.flows) {
      EXPECT_NE(flow.from, flow.to);
      sent[flow.from] += flow.bytes;
      received[flow.to] += flow.bytes;
    }
    for (int member = 0; member < group.size; ++member) {
      EXPECT_NEAR(sent[group.rank(member)], 1e6, 1e-3) << group.first << " " << member;
      EXPECT_NEAR(received[group.rank(member)], 1e6, 1e-3) << group.first << " " << member;
    }
  }
}

TEST(Flows, ACollectiveUsesEveryNicEqually) {
  const Network network(small_cluster(), 8);
  std::map<std::string, double> leaving;
  for (const Flow& flow :
       ring_collective_steps(network, CollectiveKind::kReduceScatter, {0, 1, 8}, 8e6).flows) {
    leaving[route_names(network, flow.from, flow.to)[0]] += flow.bytes;
  }
  EXPECT_DOUBLE_EQ(leaving["node 0 NIC 0 out"], 0.5e6);
  EXPECT_DOUBLE_EQ(leaving["node 0 NIC 1 out"], 0.5e6);
}

TEST(Flows, OnlyAnNvswitchSums) {
  const auto sent_bytes = [](const std::string& interconnect) {
    const Network network(small_cluster("node.switch_reduction_rate = \"100 GB/s\"\n"
                                        "node.pcie_rate = \"20 GB/s\"\nnode.interconnect = " +
                                        interconnect),
                          4);
    const CollectiveSteps sum =
        ring_collective_steps(network, CollectiveKind::kAllReduce, {0, 1, 4}, 4e6);
    return sum.steps * sum.flows[0].bytes;
  };
  EXPECT_DOUBLE_EQ(sent_bytes("'nvswitch'"), 5e6);
  EXPECT_DOUBLE_EQ(sent_bytes("'pcie'"), 6e6);
  EXPECT_DOUBLE_EQ(sent_bytes("'nvlink-pairs'"), 6e6);
}

TEST(Flows, PeersOnOtherNodesShareTheCapOfAnAllToAll) {
  const Network network(small_cluster("network.all_to_all_rate = \"6 GB/s\""), 16);
  EXPECT_DOUBLE_EQ(all_to_all_flow(network, {0, 1, 16}, 5, 9, 1e6).max_bytes_per_s, 6e9 / 12);
  EXPECT_DOUBLE_EQ(all_to_all_flow(network, {1, 2, 5}, 7, 9, 1e6).max_bytes_per_s, 6e9 / 3);
  EXPECT_DOUBLE_EQ(all_to_all_flow(network, {1, 2, 5}, 9, 1, 1e6).max_bytes_per_s, 6e9 / 4);
}

TEST(Flows, ASendsCapFollowsItsCommunicator) {
  const Network network(
      small_cluster("node.channel_rate = \"1 GB/s\"\nnetwork.send_rate = \"4 GB/s\"\n"
                    "network.crowded_send_rate = \"3 GB/s\""),
      8);
  const auto cap = [&](int to, double bytes, int group_size) {
    return send_flow(network, 0, to, {bytes, 1, group_size, false}).max_bytes_per_s;
  };
  EXPECT_DOUBLE_EQ(cap(1, 1e6, 4), 8e9);
  EXPECT_DOUBLE_EQ(cap(1, 1e6, 8), 4e9);
  EXPECT_DOUBLE_EQ(cap(1, 256 << 20, 8), 16e9);
  EXPECT_DOUBLE_EQ(cap(4, 1e6, 64), 4e9);
  EXPECT_DOUBLE_EQ(cap(4, 1e6, 65), 3e9);
}

}  // namespace
}  // namespace attn2d
