#include <gtest/gtest.h>

#include <map>
#include <set>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/measure/probe_schedules.hpp"
#include "attn2d/schedule/measure/probe_series.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr double kProbeBytesPerS = 1e6;

/// Two nodes of two ranks, where everything takes 1 ms, and sending takes its bytes over one rate.
std::vector<Json> probed_rows(std::optional<StockKernels> stock, std::int64_t free_bytes) {
  const auto seconds = [](const Schedule& schedule) {
    const double repeats = schedule.program(0).forward.front().count;
    return repeats * 1e-3 + count_busiest(schedule).sent_bytes / kProbeBytesPerS;
  };
  const Workload shape{.seq = 4,
                       .heads = 2,
                       .kv_heads = 2,
                       .head_dim = 16,
                       .v_head_dim = 16,
                       .type = DataType::kBf16,
                       .ranks = 4,
                       .ranks_per_node = 2};
  return run_probe_series(
      {shape, stock, free_bytes, 1e-3},
      {[&](const Schedule& schedule) { return std::pair(seconds(schedule), 1.0); },
       [](const Schedule&, int) { return 1.0; }, [](int, int) { return 1.0; },
       [](const std::vector<Json>&, int, int) {}});
}

TEST(ProbeSeries, SizesCountAsInNcclTests) {
  for (const Json& row : probed_rows(std::nullopt, 1 << 30)) {
    if (!row.contains("nodes")) continue;
    const double ranks = row["nodes"].get<int>() * row["gpus_per_node"].get<int>();
    const double bus_factor =
        row["op"] == "send-recv" ? 1 : (row["op"] == "all-reduce" ? 2 : 1) * (ranks - 1) / ranks;
    EXPECT_NEAR(row["time_s"].get<double>(),
                1e-3 + bus_factor * row["bytes"].get<double>() / kProbeBytesPerS, 1e-9)
        << row;
  }
}

TEST(ProbeSeries, RowsSayWhatTheExecutorCopies) {
  for (const bool stock : {false, true}) {
    std::set<std::string> staged;
    std::map<std::string, std::int64_t> fewest_bytes;
    for (const Json& row :
         probed_rows(stock ? std::optional(kVarlenKernels) : std::nullopt, 1 << 30)) {
      if (row.value("staged", false)) staged.insert(row["op"].get<std::string>());
      fewest_bytes.try_emplace(row["op"].get<std::string>(), row.value("bytes", 0));
    }
    std::set<std::string> expected = {"all-gather", "reduce-scatter"};
    if (!stock) expected.insert("all-to-all");
    EXPECT_EQ(staged, expected);
    // Two tokens of two heads. All but a copy read their target too.
    EXPECT_EQ(fewest_bytes["copy"], 2 * 4 * 32);
    EXPECT_EQ(fewest_bytes["accumulate"], 3 * 4 * 32);
    EXPECT_EQ(fewest_bytes["merge"], 3 * 4 * (32 + 4));
  }
}

TEST(ProbeSeries, TheTimedSideOfAnOverlapIsIssuedWithinTheOther) {
  const Workload shape{.seq = 2, .ranks = 2, .ranks_per_node = 2};
  for (const Stream timed : {Stream::kCompute, Stream::kCommunication}) {
    const Schedule both = overlap_probe(shape, {{}, {1, 2}, 8}, 32, timed, 3, 8);
    std::string order;
    for (const Operation& operation : unroll(both.program(0), Pass::kForward)) {
      order += operation.stream == timed ? 'T' : '.';
    }
    EXPECT_EQ(order, ".T.T.T.....");
  }
}

TEST(ProbeSeries, EndsASeriesThatOutgrowsMemory) {
  std::vector<int> sides;
  for (const Json& row : probed_rows(std::nullopt, 220'000)) {
    if (row["op"] == "gemm") sides.push_back(row["m"].get<int>());
  }
  EXPECT_EQ(sides, std::vector{64});
  EXPECT_THROW(probed_rows(std::nullopt, 1000), Infeasible);
}

}  // namespace
}  // namespace attn2d
