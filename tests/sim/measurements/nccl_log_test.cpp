#include "attn2d/sim/measurements/nccl_log.hpp"

#include <gmock/gmock.h>

#include <filesystem>
#include <map>

#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {
namespace {

using testing::Contains;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

// The figures are made up: 100 MB in 10 ms and 200 MB in 16 ms, on two nodes of two GPUs.
const std::string kRankLines = R"(# nThread 1 nGpus 1 minBytes 8 maxBytes 200000000
#  Rank  0 Group  0 Pid 11 on a device  0 [0000:1b:00] Test GPU
#  Rank  1 Group  0 Pid 12 on a device  1 [0000:43:00] Test GPU
#  Rank  2 Group  0 Pid 11 on b device  0 [0000:1b:00] Test GPU
#  Rank  3 Group  0 Pid 12 on b device  1 [0000:43:00] Test GPU
)";
const std::string kHeader =
    R"(#  size count type redop root time algbw busbw #wrong time algbw busbw #wrong
#  (B) (elements) (us) (GB/s) (GB/s) (us) (GB/s) (GB/s)
)";
const std::string kAllReduceTable = kHeader + R"(0 0 float sum -1 0.30 0.00 0.00 0 0.26 0.00 0.00 0
100000000 25000000 float sum -1 10000 10.00 15.00 0 9000 11.11 16.67 0
200000000 50000000 float sum -1 1.6e+04 12.50 18.75 0 15000 13.33 20.00 0
)";
const std::string kAllReduceLog = kRankLines + kAllReduceTable;
const std::string kOldGatherTable =
    R"(# size count type time algbw busbw error time algbw busbw error
100000000 6250000 float 10000 10.00 7.50 N/A 9000 11.11 8.33 N/A
200000000 12500000 float 16000 12.50 9.38 N/A 15000 13.33 10.00 N/A
)";

std::string replaced(std::string text, const std::string& from, const std::string& to) {
  EXPECT_THAT(text, HasSubstr(from));
  for (std::size_t at = text.find(from); at < text.size(); at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
  return text;
}

/// Each run as "all-reduce 2x2", or the refusal.
std::string outcome(const std::string& text, const std::string& name = "x.log",
                    const NcclHints& hints = {}) {
  try {
    std::string runs;
    for (const NcclRun& run : parse_nccl_log(text, name, hints).runs) {
      runs += (runs.empty() ? "" : ", ") + std::string(name_of(run.pattern)) + " " +
              std::to_string(run.nodes) + "x" + std::to_string(run.gpus_per_node());
    }
    return runs;
  } catch (const InputError& error) {
    return error.what();
  }
}

void expect_the_all_reduce(const std::string& text) {
  SCOPED_TRACE(text);
  ASSERT_EQ(outcome(text), "all-reduce 2x2");
  const NcclLog log = parse_nccl_log(text, "x.log");
  EXPECT_THAT(log.warnings, IsEmpty());
  const NcclRun& run = log.runs.front();
  EXPECT_EQ(run.gpu_names, std::set<std::string>{"Test GPU"});
  ASSERT_EQ(run.rows.size(), 2);
  EXPECT_EQ(run.rows[0].bytes, 100'000'000);
  EXPECT_DOUBLE_EQ(run.rows[0].seconds, 0.010);
  EXPECT_DOUBLE_EQ(run.rows[1].seconds, 0.016);
}

TEST(NcclLog, LaunchersAndDebugOutputChangeNothing) {
  expect_the_all_reduce(kAllReduceLog);
  for (const std::string prefix :
       {"    ", " 0: ", "[1,0]<stdout>:", "[STAT]:", "2025-01-02T03:04:05Z "}) {
    const std::string line_start = "\n" + prefix;
    expect_the_all_reduce(prefix + replaced(kAllReduceLog, "\n", line_start));
  }
  expect_the_all_reduce(replaced(kAllReduceLog, "sum -1", "sum -1[1,0]<stdout>:"));
  const std::string message = "a:11:11 [0] NCCL INFO Launch mode Parallel\n";
  expect_the_all_reduce(replaced(kAllReduceLog, "\n", "\n" + message));
  expect_the_all_reduce(replaced(kAllReduceLog, "sum -1", "sum -1" + message + message));
  expect_the_all_reduce(replaced(kAllReduceLog, "15.00 0", "15.00 0" + message));
}

TEST(NcclLog, ReadsEveryYearsColumns) {
  expect_the_all_reduce(kRankLines +
                        R"(# size count type redop time algbw busbw error time algbw busbw error
100000000 25000000 float sum 10000 10.00 15.00 2e-07 9000 11.11 16.67 2e-07
200000000 50000000 float sum 16000 12.50 18.75 5e-07 15000 13.33 20.00 5e-07)");
  expect_the_all_reduce(
      kRankLines +
      R"(# size count type redop root time algbw busbw #wrong i_min i_max time algbw busbw #wrong i_min i_max timestamp
100000000 25000000 float sum -1 10000 10.00 15.00 0 9900 10100 9000 11.11 16.67 0 8000 9900 2026-01-02 03:04:05
200000000 50000000 float sum -1 16000 12.50 18.75 0 9900 19000 15000 13.33 20.00 0 9000 19000 2026-01-02 03:04:06)");

  const NcclLog oldest = parse_nccl_log(R"(#   Device  0 ->  0 [0x0a] Old GPU
#   Device  1 ->  1 [0x09] Old GPU
#   Device  2 ->  2 [0x06] Old GPU
# bytes N type op time algbw busbw res time algbw busbw res
30000000 7500000 float sum 5.000 6.00 8.00 5e-07 5.000 6.00 8.00 5e-07)",
                                        "x.log");
  EXPECT_EQ(oldest.runs.front().gpus_per_node(), 3);
  EXPECT_DOUBLE_EQ(oldest.runs.front().rows.front().seconds, 0.005);
}

TEST(NcclLog, AsksForTheCollectiveOnlyWhereNothingSettlesIt) {
  const std::string log = kRankLines + kOldGatherTable;
  EXPECT_THAT(
      outcome(log),
      HasSubstr("could be all-gather or reduce-scatter or all-to-all; say which with --op"));
  EXPECT_THAT(outcome(log, "all_gather/x.log"), HasSubstr("--op"));
  EXPECT_EQ(outcome(log, "runs/AllGather-2.txt"), "all-gather 2x2");
  EXPECT_EQ(outcome(log, "all_gather.log", {.pattern = Pattern::kAllToAll}), "all-to-all 2x2");
  EXPECT_EQ(outcome("# Collective test starting: alltoall_perf\n" + log, "all_gather.log"),
            "all-to-all 2x2");
  EXPECT_EQ(outcome(kAllReduceLog, "all_gather.log"), "all-reduce 2x2");
}

TEST(NcclLog, TellsSeveralUnnamedRunsApartByTheirCells) {
  const auto run = [](const std::string& cells) {
    return kRankLines + kHeader + "100000000 " + cells + "\n";
  };
  EXPECT_EQ(outcome(run("6250000 float none -1 10000 10.00 7.50 0 10000 10.00 7.50 0") +
                    run("6250000 float sum -1 10000 10.00 7.50 0 10000 10.00 7.50 0") +
                    run("6250000 float none -1 10000 10.00 7.50 0 10000 10.00 7.50 N/A") +
                    run("25000000 float sum -1 10000 10.00 10.00 0 10000 10.00 10.00 N/A")),
            "all-gather 2x2, reduce-scatter 2x2, all-to-all 2x2, send-recv 2x2");
}

TEST(NcclLog, WithoutRankLinesTheRowsGiveTheRanksAndTheUserTheNodes) {
  EXPECT_THAT(outcome(kAllReduceTable), HasSubstr("how many nodes its 4 ranks were on"));
  EXPECT_EQ(outcome(kAllReduceTable, "x.log", {.pattern = {}, .nodes = 4}), "all-reduce 4x1");
  EXPECT_EQ(outcome(kOldGatherTable, "allgather", {.pattern = {}, .gpus_per_node = 2}),
            "all-gather 2x2");
  EXPECT_THAT(outcome(kAllReduceTable, "x.log", {.pattern = {}, .nodes = 3}),
              HasSubstr("do not fill"));
  EXPECT_THAT(outcome(kRankLines.substr(0, kRankLines.find("#  Rank  2")) + kAllReduceTable),
              HasSubstr("how many nodes its 4 ranks were on"));
}

TEST(NcclLog, RefusesForTheTrueReason) {
  const std::pair<std::string, const char*> cases[] = {
      {"hello\n", "holds no table of nccl-tests"},
      {kRankLines + kHeader, "did the run fail?"},
      {replaced(kAllReduceLog, "16.67 0", "16.67 1.5e+06"), "wrong results"},
      {kAllReduceLog + "# Out of bounds values : 2 FAILED\n", "wrong results"},
      {kRankLines.substr(0, kRankLines.find("#  Rank  1")) + kAllReduceTable, "one rank"},
      {kHeader + "100000000 25000000 float sum -1 100.0 1000.0 0.00 0 0.3 3e+05 0.00 0",
       "one rank"},
      {replaced(kAllReduceLog, "Rank  3 Group  0", "Rank  3 Group  1"), "split into groups"},
      {replaced(kAllReduceLog, "12 on b", "12 on a"), "unequal numbers of ranks"},
      {replaced(kAllReduceLog, "sum -1", "sum 0"), "with a root"},
      {replaced(kAllReduceLog, " time ", " cputime "), "-C 1"},
      {replaced(kAllReduceLog, "(us)", "(ms)"), "size over time is not the algbw"},
      {"# Collective test starting: hypercube_perf\n" + kAllReduceLog, "'hypercube_perf'"}};
  for (const auto& [text, reason] : cases) EXPECT_THAT(outcome(text), HasSubstr(reason));
}

TEST(NcclLog, KeepsWhatIsSoundAndSaysWhatIsNot) {
  const NcclLog log = parse_nccl_log(replaced(kAllReduceLog, "15.00 0", "15.00 8") + kAllReduceLog +
                                         "400000000 100000000 float sum -1 31",
                                     "x.log");
  ASSERT_EQ(log.runs.size(), 1);
  EXPECT_EQ(log.runs.front().rows.size(), 2);
  EXPECT_THAT(
      log.warnings,
      Contains(HasSubstr("x.log, run at line 1: left out, because nccl-tests found wrong")));
  EXPECT_THAT(log.warnings, Contains(HasSubstr("left out 1 of its rows")));
}

TEST(NcclLog, ReadsJsonAndNeverShowsItsEnvironment) {
  const std::string json =
      R"({"args": ["./build/all_reduce_perf", "-g", "2"], "env": ["TOKEN=secret"],
    "config": {"nthreads": 1, "ngpus": 2, "devices": [
      {"rank": 0, "group": 0, "hostname": "a", "device_info": "Test GPU"},
      {"rank": 2, "group": 0, "hostname": "b", "device_info": "Test GPU"}]},
    "results": [
      {"size": 100000000, "count": 25000000, "type": "float", "redop": "sum", "root": "    -1",
       "out_of_place": {"time": 10000.0, "alg_bw": 10.0, "bus_bw": 15.0, "nwrong": 0.0}},
      {"size": 200000000, "count": 50000000, "type": "float", "redop": "sum", "out_of_place": null,
       "in_place": {"time": 16000.0, "alg_bw": 12.5, "bus_bw": 18.75, "nwrong": null}}]})";
  expect_the_all_reduce(json);
  EXPECT_THAT(outcome(replaced(json, "\"nwrong\": 0.0", "\"nwrong\": 3.0")),
              HasSubstr("wrong results"));
  EXPECT_THAT(outcome("{\"results\": 1}"), HasSubstr("lacks the 'config' and 'results'"));
  const std::string cut = outcome(json.substr(0, json.find("secret") + 6));
  EXPECT_THAT(cut, HasSubstr("not valid JSON"));
  EXPECT_THAT(cut, Not(HasSubstr("secret")));
}

TEST(NcclLog, ReadsPublishedLogs) {
  if (!is_folder(ATTN2D_SAMPLE_LOGS)) GTEST_SKIP() << "no sample logs in " ATTN2D_SAMPLE_LOGS;
  const std::map<std::string, std::string> expected = {
      {"wrong_nonzero.log", "wrong results"},
      {"p4de_n2_all_reduce.log", "how many nodes its 16 ranks were on"},
      {"a3mega_tcpxo_all_gather.log", "how many nodes its 16 ranks were on"},
      {"v1_ms_res.log", "all-reduce 1x4"},
      {"n10_g8.log", "all-reduce 10x8, all-gather 10x8, reduce-scatter 10x8"},
      {"n4_all_reduce.log", "all-reduce 4x1"},
      {"sendrecv_g2.log", "send-recv 1x2"},
      {"alltoall.log", "all-to-all 1x8"}};
  for (const auto& file : std::filesystem::recursive_directory_iterator(ATTN2D_SAMPLE_LOGS)) {
    if (file.path().extension() != ".log") continue;
    const std::string text = read_text_file(file.path(), "log");
    const auto known = expected.find(file.path().filename());
    if (known != expected.end()) {
      EXPECT_THAT(outcome(text, file.path()), HasSubstr(known->second));
    } else {
      EXPECT_THAT(parse_nccl_log(text, file.path()).warnings, IsEmpty()) << file.path();
    }
  }
}

}  // namespace
}  // namespace attn2d
