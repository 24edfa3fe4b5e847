#include <map>
#include <utility>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/calibrate/pattern_time.hpp"
#include "attn2d/topologies/reader.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

class ClosedForm : public testing::TestWithParam<Engine> {
 protected:
  static double seconds(const Schedule& schedule, const Topology& topology = cluster()) {
    return simulate(schedule, topology, {GetParam()}).attention_s();
  }
  static auto is(double expected_s) { return within(1e-6, expected_s); }
};
INSTANTIATE_TEST_SUITE_P(Engines, ClosedForm,
                         testing::Values(Engine::kExact, Engine::kSimgrid, Engine::kAnalytic),
                         [](const auto& info) { return name_of(info.param); });

Schedule one_message(std::int64_t bytes) {
  return schedule(2, 1, [=](int rank, int) -> Operations {
    return {rank == 0 ? send(1, bytes) : receive(0, bytes)};
  });
}

/// Ranks 0 and 1 share a node, and send to ranks 2 and 4 on two others.
Schedule two_messages(std::int64_t first_bytes, std::int64_t second_bytes) {
  return schedule(5, 1, [=](int rank, int) -> Operations {
    const std::int64_t bytes = rank == 0 || rank == 2 ? first_bytes : second_bytes;
    if (rank == 3) return {};
    return {rank < 2 ? send(2 + 2 * rank, bytes) : receive(rank / 2 - 1, bytes)};
  });
}

TEST_P(ClosedForm, AMessageTakesLatencyPlusBytesOverRate) {
  for (const std::int64_t bytes : {0, 4, 1000, 1'000'000'000}) {
    EXPECT_THAT(seconds(one_message(bytes)), is(kLatencyS + bytes / kNicBytesPerS));
  }
}

TEST_P(ClosedForm, AConnectionCapHoldsAMessageBack) {
  Topology capped = cluster();
  capped.network.connection.send_bytes_per_s = kNicBytesPerS / 4;
  EXPECT_THAT(seconds(one_message(kMegabyte), capped), is(kLatencyS + 4 * kMegabyteS));
}

TEST_P(ClosedForm, TwoFlowsOnOneNicEachGetHalf) {
  const Prediction prediction =
      simulate(two_messages(kMegabyte, kMegabyte), cluster(2), {GetParam(), true});
  ASSERT_EQ(prediction.timeline.size(), 4U);
  for (const TraceEvent& event : prediction.timeline) {
    EXPECT_THAT(event.end_s, is(kLatencyS + 2 * kMegabyteS));
  }
  EXPECT_EQ(prediction.bottleneck, "node 0 NIC 0 out");
  EXPECT_EQ(prediction.links.front().bytes, 2 * kMegabyte);
  EXPECT_THAT(prediction.links.front().utilisation, within(0.01, 1));
}

TEST_P(ClosedForm, TheLongerFlowGetsTheWholeNicOnceTheShorterEnds) {
  const Prediction prediction =
      simulate(two_messages(kMegabyte, 3 * kMegabyte), cluster(2), {GetParam(), true});
  EXPECT_THAT(prediction.timeline.at(0).end_s, is(kLatencyS + 2 * kMegabyteS));
  EXPECT_THAT(prediction.timeline.at(1).end_s, is(kLatencyS + 4 * kMegabyteS));
}

TEST_P(ClosedForm, ASendWaitsForItsReceiveAndThatForItsBuffer) {
  const Schedule late = schedule(2, 1, [](int rank, int) -> Operations {
    if (rank == 0) return {send(1, kMegabyte)};
    return {kernel(0, 5 * kMegabyte), receive(0, kMegabyte)};
  });
  EXPECT_THAT(seconds(late), is(kLatencyS + 6 * kMegabyteS));
}

TEST_P(ClosedForm, AKernelOnOtherDataHidesATransferAndIsSlowedWhileThatLasts) {
  const Schedule overlapped = schedule(4, 1, [](int rank, int) -> Operations {
    return {shift(rank, 4, kMegabyte), kernel(2, 5 * kMegabyte)};
  });
  Topology topology = cluster();
  EXPECT_THAT(seconds(overlapped, topology), is(5 * kMegabyteS));

  topology.gpu.overlap_slowdown = 0.25;
  const Prediction slowed = simulate(overlapped, topology, {GetParam()});
  EXPECT_THAT(slowed.compute_s, is(5 * kMegabyteS));
  EXPECT_THAT(slowed.exposed_comm_s, is((kLatencyS + kMegabyteS) * (1 - 1 / 1.25)));
}

TEST_P(ClosedForm, ALongRingGoesAtThePaceOfItsSlowestPart) {
  const Schedule ring = schedule(40, 101, [](int rank, int) -> Operations {
    return {shift(rank, 40, kMegabyte), kernel(1, kMegabyte)};
  });
  const double latencies_s = 101 * kLatencyS;
  Topology topology = cluster();
  EXPECT_THAT(seconds(ring, topology), is(latencies_s + 101 * 2 * kMegabyteS));
  topology.stragglers = {{Straggler::Part::kGpu, 7, 3}};
  EXPECT_THAT(seconds(ring, topology), is(latencies_s + 101 * 4 * kMegabyteS));
  topology.stragglers = {{Straggler::Part::kNic, 29, 5}};
  EXPECT_THAT(seconds(ring, topology), is(latencies_s + 101 * 6 * kMegabyteS));
}

TEST_P(ClosedForm, CopiesOfAScheduleShareTheLinks) {
  const Prediction prediction =
      simulate(one_message(kMegabyte), cluster(4), {.engine = GetParam(), .rank_stride = 4});
  EXPECT_THAT(prediction.forward_s, is(kLatencyS + 4 * kMegabyteS));
}

TEST_P(ClosedForm, CollectivesMoveTheirRingBytes) {
  const auto time = [](Pattern pattern, int group_size = 50) {
    return collective_seconds({pattern, 50 * kMegabyte, 50, group_size}, cluster(), GetParam());
  };
  EXPECT_THAT(time(Pattern::kRingShift), within(1e-3, 50 * kMegabyteS));
  EXPECT_THAT(time(Pattern::kAllGather), within(1e-3, 49 * kMegabyteS));
  EXPECT_THAT(time(Pattern::kReduceScatter), within(1e-3, 49 * kMegabyteS));
  EXPECT_THAT(time(Pattern::kAllReduce), within(1e-3, 98 * kMegabyteS));
  EXPECT_THAT(time(Pattern::kAllToAll), within(1e-3, 49 * kMegabyteS));
  EXPECT_EQ(time(Pattern::kAllGather, 1), 0);
}

TEST_P(ClosedForm, StridedGroupsShareTheirNodesNic) {
  const CollectiveRun run{Pattern::kAllGather, 400 * kMegabyte, 16, 4, 4};
  EXPECT_THAT(collective_seconds(run, cluster(4), GetParam()), within(1e-3, 4 * 300 * kMegabyteS));
}

TEST_P(ClosedForm, CollectivesTakeWhatCalibrationFits) {
  const Topology topology = load_topology("dgx-h100");
  for (const Pattern pattern : {Pattern::kAllGather, Pattern::kAllReduce, Pattern::kAllToAll}) {
    const double fitted_s = pattern_seconds(Network(topology, 32), pattern, 256 * kMegabyte);
    EXPECT_THAT(collective_seconds({pattern, 256 * kMegabyte, 32, 32}, topology, GetParam()),
                within(1e-3, fitted_s));
  }
}

TEST_P(ClosedForm, ARingOfAttentionIsBoundByItsKernelsOrByItsLinks) {
  constexpr int kRanks = 32;
  Topology topology = cluster();
  topology.gpu.memory_bytes_per_s = kUnlimited;
  Workload workload = layer(topology, kRanks, 4096);
  workload.mask = Mask::full();
  workload.training = false;
  const Schedule ring = make_schedule("ring", workload);
  const double tokens = 4096.0 / kRanks;
  const double kernel_flops = 4 * tokens * tokens * 128 * 16;
  const double hop_s = kLatencyS + 2 * tokens * 128 * 16 * 2 / kNicBytesPerS;

  topology.gpu.peak_flops_per_s = 1e15;
  EXPECT_THAT(seconds(ring, topology), within(1e-3, (kRanks - 1) * hop_s + kernel_flops / 1e15));
  topology.gpu.peak_flops_per_s = 1e9;
  EXPECT_THAT(seconds(ring, topology), within(1e-3, kRanks * kernel_flops / 1e9));
}

TEST(Timeline, HasEveryByteThatTheCountersDoAndNoOverlapOnAStream) {
  const Topology topology = load_topology("dgx-a100");
  for (const Algorithm& algorithm : algorithms()) {
    SCOPED_TRACE(algorithm.name);
    Workload workload = layer(topology, 16, 8192);
    workload.training = algorithm.trains;
    const Schedule schedule = make_schedule(algorithm.name, workload);
    const Prediction prediction = simulate(schedule, topology, {.timeline = true});
    std::vector<std::int64_t> sent_bytes(16);
    std::map<std::pair<int, Stream>, double> busy_until_s;
    double end_s = 0;
    for (const TraceEvent& event : prediction.timeline) {
      sent_bytes.at(event.rank) += event.sent_bytes;
      ASSERT_LE(std::exchange(busy_until_s[{event.rank, event.stream}], event.end_s),
                event.start_s);
      end_s = std::max(end_s, event.end_s);
    }
    EXPECT_EQ(std::ranges::max(sent_bytes), count_busiest(schedule).sent_bytes);
    EXPECT_DOUBLE_EQ(end_s, prediction.attention_s());
  }
}

}  // namespace
}  // namespace attn2d::toy
