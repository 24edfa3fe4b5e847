#include <random>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/topologies/reader.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

/// Returns the folded prediction, having compared it with the exact one.
Prediction folded(const Schedule& schedule, const Topology& topology, double tolerance = 0.01) {
  Prediction prediction = simulate(schedule, topology);
  const Prediction exact = simulate(schedule, topology, {Engine::kExact});
  EXPECT_THAT(prediction.attention_s(), within(tolerance, exact.attention_s()));
  return prediction;
}

Schedule ring_of(int ranks, int iterations, const std::function<int(int, int)>& kernel_megabytes) {
  return schedule(ranks, iterations, [=](int rank, int iteration) -> Operations {
    return {shift(rank, ranks, kMegabyte),
            kernel(1, kernel_megabytes(rank, iteration) * kMegabyte)};
  });
}

TEST(Folding, ASteadySymmetricRingShrinksToOneRankAndAFewIterations) {
  const Prediction prediction = folded(ring_of(16, 200, [](int, int) { return 2; }), cluster());
  EXPECT_EQ(prediction.folding.simulated_ranks, 1);
  EXPECT_EQ(prediction.folding.iterations, 200);
  EXPECT_LE(prediction.folding.simulated_iterations, 14);
  EXPECT_LT(prediction.folding.uncertainty, 1e-6);
  EXPECT_THAT(prediction.compute_s, within(1e-9, 400 * kMegabyteS));
  ASSERT_EQ(prediction.links.size(), 32U);
  for (const LinkUse& link : prediction.links) EXPECT_EQ(link.bytes, 200 * kMegabyte);
}

TEST(Folding, EachRegimeGetsItsOwnWindow) {
  const auto work = [](int, int iteration) { return iteration < 77 ? 1 : 9; };
  EXPECT_LE(folded(ring_of(8, 200, work), cluster(), 1e-6).folding.simulated_iterations, 30);
}

TEST(Folding, OneOddIterationIsNotSkipped) {
  const auto work = [](int, int iteration) { return iteration == 53 ? 100 : 1; };
  folded(ring_of(8, 200, work), cluster(), 1e-6);
}

TEST(Folding, WorkThatNeverRepeatsIsNotFolded) {
  const Schedule growing = ring_of(8, 100, [](int, int iteration) { return iteration; });
  EXPECT_EQ(folded(growing, cluster(), 1e-6).folding.simulated_iterations, 100);
}

TEST(Folding, ALoopWhoseSlowestRankChangesIsNotFolded) {
  const auto work = [](int rank, int iteration) { return rank == iteration / 32 * 30 ? 9 : 1; };
  EXPECT_EQ(folded(ring_of(64, 64, work), cluster(), 1e-6).folding.simulated_iterations, 64);
}

TEST(Folding, AChangingLoopPastTheBudgetIsScaledAndSaysSo) {
  constexpr int kIterations = 40'000;
  const auto work = [](int, int iteration) { return 2 + iteration / 1000; };
  const Schedule growing = schedule(8, kIterations, [=](int rank, int iteration) -> Operations {
    return {kernel(1, work(rank, iteration) * kMegabyte)};
  });
  const Prediction prediction = simulate(growing, cluster());
  EXPECT_LE(prediction.folding.simulated_iterations, 14);
  EXPECT_GT(prediction.folding.uncertainty, 0.01);
  EXPECT_THAT(prediction.forward_s,
              within(prediction.folding.uncertainty, kIterations * 21.5 * kMegabyteS));
}

/// Each iteration is a kernel of a megabyte. The first also starts a transfer that nothing waits
/// for.
Schedule beside_a_long_transfer(int ranks, int iterations, int megabytes) {
  return schedule(ranks, iterations, [=](int rank, int iteration) -> Operations {
    if (iteration > 0) return {kernel(2, kMegabyte)};
    return {shift(rank, ranks, megabytes * kMegabyte), kernel(2, kMegabyte)};
  });
}

TEST(Folding, AWindowWaitsForATransferThatWouldHideIt) {
  Topology topology = cluster();
  topology.gpu.overlap_slowdown = 0.5;
  const Schedule hidden = beside_a_long_transfer(8, 400, 60);
  const Prediction prediction = folded(hidden, topology, 1e-6);
  EXPECT_LT(prediction.folding.simulated_iterations, 100);
  EXPECT_THAT(simulate(hidden, topology, {Engine::kAnalytic}).forward_s,
              within(1e-6, prediction.forward_s));
}

TEST(Folding, AWindowThatCannotWaitKeepsItsOwnPaceAndSaysSo) {
  for (const int megabytes : {600, 1500}) {
    const Prediction prediction =
        simulate(beside_a_long_transfer(4096, 1000, megabytes), cluster());
    EXPECT_THAT(prediction.forward_s, within(0.005, std::max(megabytes, 1000) * kMegabyteS));
    EXPECT_LE(prediction.folding.simulated_iterations, 14);
    EXPECT_EQ(prediction.folding.uncertainty > 0.01, megabytes < 1000);
  }
}

TEST(Folding, ATallGridUnderGqaOutlastsItsRowTransfers) {
  const Topology topology = load_topology("ethernet-a100");
  Workload workload = layer(topology, 64, 1 << 20);
  workload.kv_heads = 2;
  folded(make_schedule("attn2d-o:grid=32x2", workload), topology);
}

TEST(Folding, MergedRanksShareLinksAsTheyDid) {
  for (const char* name : {"a100-4nic", "fat-tree", "ethernet-a100"}) {
    SCOPED_TRACE(name);
    const Topology topology = load_topology(name);
    Workload workload = layer(topology, 64, 32768);
    workload.mask = Mask::full();
    const Schedule usp = make_schedule("usp:ulysses=16", workload);
    EXPECT_LE(folded(usp, topology, 1e-4).folding.simulated_ranks, 32);
  }
}

TEST(Folding, FarFromAStragglerTheRanksOfALargeJobAreMerged) {
  Topology topology = cluster(2);
  topology.stragglers = {{Straggler::Part::kNic, 100, 1.5}, {Straggler::Part::kGpu, 400, 1.2}};
  const Schedule ring = ring_of(600, 30, [](int, int) { return 1; });
  EXPECT_LT(folded(ring, topology, 1e-3).folding.simulated_ranks, 100);
}

TEST(Folding, LinkLoadsStandInWhereAHugeJobHasNoSymmetryAndSaySo) {
  const auto ring = [](int kinds) {
    return schedule(5000, 2, [=](int rank, int) {
      return Operations{shift(rank, 5000, kMegabyte), kernel(1, kMegabyte + 4000 * (rank % kinds))};
    });
  };
  EXPECT_EQ(simulate(ring(2), cluster()).folding.uncertainty, 0);
  const Prediction lopsided = simulate(ring(5000), cluster());
  const double longest_kernel_s = (kMegabyte + 4000.0 * 4999) / kNicBytesPerS;
  EXPECT_THAT(lopsided.attention_s(), within(0.01, 2 * (kMegabyteS + longest_kernel_s)));
  EXPECT_GT(lopsided.folding.uncertainty, 0.05);
}

/// A sample of what benchmarks/sim/accuracy.cpp covers whole, with odder workloads.
TEST(Folding, EveryAlgorithmStaysWithinItsBounds) {
  std::mt19937 random(7);
  const std::vector<std::string> presets = topology_preset_names();
  for (int round = 0; round < 4; ++round) {
    for (const Algorithm& algorithm : algorithms()) {
      Topology topology = load_topology(presets[random() % presets.size()]);
      const int ranks = round == 0 ? 16 : 40;
      if (round % 2 == 1) {
        const auto part = random() % 2 == 0 ? Straggler::Part::kGpu : Straggler::Part::kNic;
        topology.stragglers.push_back({part, static_cast<int>(random() % ranks), 1.7});
      }
      Workload workload = layer(topology, ranks, 40'001 << random() % 4);
      workload.heads = workload.kv_heads = 40;
      workload.training = algorithm.trains;
      if (round == 2) workload.mask = workload.mask.with_window(9000);
      if (round == 3) workload.mask = workload.mask.with_documents({7000, workload.seq - 7000});
      SCOPED_TRACE(algorithm.name + " on " + topology.name + ", round " + std::to_string(round));

      const Schedule schedule = make_schedule(algorithm.name, workload);
      const double folded_s = folded(schedule, topology).attention_s();
      EXPECT_THAT(simulate(schedule, topology, {Engine::kAnalytic}).attention_s(),
                  within(0.15, folded_s));
    }
  }
}

// All four nodes of a pod send through an uplink that is as fast as one of them.
TEST(Folding, SomePodsOfAFabricStandForAll) {
  constexpr int kRanks = 4096;
  const Schedule across = schedule(kRanks, 1, [](int rank, int) -> Operations {
    return {{Stream::kCommunication,
             Exchange{{{(rank + 64) % kRanks, buffer(0, kMegabyte)}},
                      {{(rank + kRanks - 64) % kRanks, buffer(1, kMegabyte)}}}}};
  });
  for (const Fabric fabric : {Fabric::kFatTree, Fabric::kDragonfly}) {
    Topology topology = cluster();
    topology.network.fabric = fabric;
    topology.network.nodes_per_switch = fabric == Fabric::kFatTree ? 4 : 2;
    topology.network.switches_per_group = 2;
    topology.network.link_bytes_per_s = kNicBytesPerS;
    topology.network.oversubscription = 4;
    const Prediction even = simulate(across, topology, {Engine::kAnalytic});
    EXPECT_THAT(even.forward_s, within(1e-9, kLatencyS + 4 * kMegabyteS));
    EXPECT_LT(even.folding.simulated_ranks, kRanks / 3);
    for (const LinkUse& link : even.links) {
      EXPECT_EQ(link.bytes, link.name.ends_with("link") ? 4 * kMegabyte : kMegabyte) << link.name;
    }
    topology.stragglers.push_back({Straggler::Part::kNic, 2222, 10});
    EXPECT_THAT(simulate(across, topology, {Engine::kAnalytic}).forward_s,
                within(1e-9, kLatencyS + 10 * kMegabyteS));
  }
}

// Six query heads a rank and eight a group: the first and the last rank read one kv head, some two.
TEST(Folding, TheAnalyticEngineFindsTheRanksThatStraddleTwoKvGroups) {
  const Topology topology = load_topology("ethernet64");
  Workload workload = layer(topology, 80, 1 << 17);
  workload.heads = 24;
  workload.kv_heads = 3;
  const Schedule schedule = make_schedule("usp:ulysses=4:place=ulysses-first", workload);
  EXPECT_THAT(simulate(schedule, topology, {Engine::kAnalytic}).attention_s(),
              within(0.05, folded(schedule, topology).attention_s()));
}

}  // namespace
}  // namespace attn2d::toy
