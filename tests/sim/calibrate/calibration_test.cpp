#include "attn2d/sim/calibrate/calibration.hpp"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include <random>

#include "attn2d/sim/calibrate/pattern_time.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

using ::testing::HasSubstr;

constexpr std::array kEveryPattern = {Pattern::kRingShift, Pattern::kAllGather,
                                      Pattern::kReduceScatter, Pattern::kAllReduce,
                                      Pattern::kAllToAll};

Topology plain_switch() {
  return parse_topology(
      "nodes = 8\ngpu.peak = \"1 TFLOP/s\"\nnetwork.rate = \"1 GB/s\"\nnetwork.latency = \"10us\"\n"
      "network.wire_rate = \"10 GB/s\"",
      "plain");
}

Estimate estimate_of(const Calibration& calibration, const std::string& key) {
  for (const FittedParameter& parameter : calibration.parameters) {
    if (parameter.key == key) return parameter.estimate;
  }
  ADD_FAILURE() << "no parameter " << key;
  return {};
}

std::string cpu_record(const std::string& rows, int format = 1) {
  return fmt::format(R"({{"format":{},"kind":"attn2drun-record","backend":"cpu","device":"a CPU",)"
                     R"("gpus_per_node":1,"measurements":[{}]}})",
                     format, rows);
}

Measurements read_record(const std::string& text) {
  Measurements measurements;
  add_measurements(text, "probe.json", {}, measurements);
  return measurements;
}

TEST(PatternTime, OnAPlainSwitchItIsLatencyPlusBusBytesOverRate) {
  const Network network(plain_switch(), 8);
  EXPECT_NEAR(pattern_seconds(network, Pattern::kRingShift, 8e6), 10e-6 + 8e-3, 1e-12);
  EXPECT_NEAR(pattern_seconds(network, Pattern::kAllGather, 8e6), 10e-6 + 7e-3, 1e-12);
  EXPECT_NEAR(pattern_seconds(network, Pattern::kAllToAll, 8e6), 10e-6 + 7e-3, 1e-12);
  EXPECT_NEAR(pattern_seconds(network, Pattern::kAllReduce, 8e6), 10e-6 + 14e-3, 1e-12);
}

TEST(PatternTime, AgreesWithSimgrid) {
  for (const char* name : {"dgx-h100", "ethernet-a100", "fat-tree"}) {
    const Topology topology = load_topology(name);
    for (const Pattern pattern : kEveryPattern) {
      const double simulated_s = collective_seconds({pattern, 1 << 30, 64, 64, 1}, topology);
      EXPECT_NEAR(pattern_seconds(Network(topology, 64), pattern, 1 << 30) / simulated_s, 1, 0.02)
          << name << " " << static_cast<int>(pattern);
    }
  }
}

// A fit keeps one timer for all the rates that it tries.
TEST(PatternTime, ATimerHoldsForOtherRates) {
  for (const char* name : {"dgx-h100", "ethernet-a100", "fat-tree", "dragonfly"}) {
    Topology topology = load_topology(name);
    topology.node.nvlink_bytes_per_s = topology.network.nic_bytes_per_s;
    const Network first(topology, 96);
    topology.node.nvlink_bytes_per_s /= 50;
    topology.network.connection.latency_s *= 7;
    const Network second(topology, 96);
    for (const Pattern pattern : kEveryPattern) {
      EXPECT_DOUBLE_EQ(PatternTimer(first, pattern).seconds(second, 1e8),
                       pattern_seconds(second, pattern, 1e8))
          << name;
    }
  }
}

// The truth is written out here, and is 16,000 times slower than the base.
TEST(Calibration, FindsASlowNetworkThroughNoiseAndOutliers) {
  constexpr double kRate = 3e6;
  constexpr double kSendRate = 2e6;
  constexpr double kLatency = 1e-3;
  std::mt19937 random(1);
  Measurements measurements;
  measurements.device = {"a CPU", true, 0, 1};
  const auto add = [&](Pattern pattern, double bytes, int nodes, double seconds) {
    const double noise = 0.99 + 0.02 * random() / std::mt19937::max();
    const double outlier = measurements.transfers.size() % 9 == 4 ? 5 : 1;
    measurements.transfers.push_back({pattern, bytes, nodes, 1, false, seconds * noise * outlier});
  };
  for (const int nodes : {2, 4}) {
    for (int bytes = 256; bytes < 1 << 23; bytes *= 4) {
      add(Pattern::kRingShift, bytes, nodes, kLatency + bytes / kSendRate);
      add(Pattern::kAllGather, bytes, nodes, kLatency + bytes * (1 - 1.0 / nodes) / kRate);
    }
  }
  const Calibration calibration = calibrate(load_topology("dgx-h100"), measurements);
  const Topology written = parse_topology(to_toml(calibration), "fit.toml");
  EXPECT_EQ(provenance_of(written, TopologyPart::kNetwork), Provenance::kCalibrated);
  EXPECT_EQ(written.provenance, Provenance::kDatasheet) << "no kernel was timed";
  EXPECT_EQ(written.node.gpus, 1);
  EXPECT_NEAR(written.network.nic_bytes_per_s / kRate, 1, 0.02);
  EXPECT_NEAR(written.network.connection.send_bytes_per_s / kSendRate, 1, 0.02);
  EXPECT_NEAR(written.network.connection.latency_s / kLatency, 1, 0.03);
  EXPECT_EQ(estimate_of(calibration, "network.rate").finding, Finding::kDetermined);
  EXPECT_EQ(estimate_of(calibration, "network.crowded_send_rate").finding, Finding::kUndetermined);
  EXPECT_EQ(estimate_of(calibration, "gpu.gemm_efficiency").finding, Finding::kUndetermined);
}

TEST(Calibration, LargeMessagesLeaveTheLatencyAlone) {
  Measurements measurements;
  for (const double bytes : {1e9, 2e9, 4e9, 8e9}) {
    measurements.transfers.push_back({Pattern::kAllGather, bytes, 2, 1, false, bytes / 2 / 5e9});
  }
  const Calibration calibration = calibrate(plain_switch(), measurements);
  EXPECT_NEAR(calibration.topology.network.nic_bytes_per_s / 5e9, 1, 0.002);
  EXPECT_DOUBLE_EQ(calibration.topology.network.connection.latency_s, 10e-6);
  EXPECT_EQ(estimate_of(calibration, "network.latency").finding, Finding::kUndetermined);
}

TEST(Calibration, FitsKernelsFromARecord) {
  std::string rows = R"({"op":"gemm","m":100,"n":100,"k":100,"dtype":"fp32","time_s":2e-5})";
  for (const int tokens : {16, 64, 256, 1024}) {
    rows +=
        fmt::format(R"(,{{"op":"attend","queries":{0},"keys":{0},"batch":1,"heads":2,"kv_heads":2,)"
                    R"("head_dim":64,"v_head_dim":64,"dtype":"fp32","mask":"full","time_s":{1}}})",
                    tokens, 30e-6 + 4.0 * tokens * tokens * 2 * 64 / 50e9);
  }
  const Topology fitted = calibrate(plain_switch(), read_record(cpu_record(rows))).topology;
  EXPECT_NEAR(fitted.gpu.peak_flops_per_s / 100e9, 1, 1e-6);
  EXPECT_NEAR(fitted.attention.forward.efficiency, 0.5, 0.01);
  EXPECT_NEAR(fitted.attention.forward.setup_s, 30e-6, 2e-6);
}

TEST(Calibration, AWholeRunFitsTheRateThatLimitsIt) {
  // A ring of 4 passes K and V, 64 kB each, three times: 3 x 128 kB at 1 MB/s.
  const Measurements measurements = read_record(cpu_record(
      R"({"op":"attention","algorithm":"ring","ranks":4,"gpus_per_node":1,"seq":1000,"batch":1,)"
      R"("heads":1,"kv_heads":1,"head_dim":64,"v_head_dim":64,"dtype":"fp32","mask":"full",)"
      R"("pass":"forward","forward_s":0.384})"));
  EXPECT_NEAR(calibrate(plain_switch(), measurements).topology.network.nic_bytes_per_s, 1e6, 1e4);
}

TEST(Record, MistakesNameTheRowAndTheField) {
  const auto refused = [](const std::string& text, const char* complaint) {
    EXPECT_THAT([&] { read_record(text); },
                ::testing::ThrowsMessage<InputError>(HasSubstr(complaint)));
  };
  refused(cpu_record("", 2), "upgrade");
  refused(cpu_record(""), "no measurements");
  refused(cpu_record("7"), "probe.json: measurement 1: expected a JSON object");
  refused(cpu_record(R"({"op":"copy","bytes":5})"), "'time_s' is missing");
  refused(cpu_record(R"({"op":"copy","bytes":5,"time_s":-1})"), "'time_s' must be a number");
  refused(cpu_record(R"({"op":"send-recv","bytes":5,"nodes":1,"gpus_per_node":1,"time_s":1})"),
          "one rank");
  refused(cpu_record("").substr(0, 50), "probe.json");
}

}  // namespace
}  // namespace attn2d
