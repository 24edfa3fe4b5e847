#include <gtest/gtest.h>
#include <sys/resource.h>

#include <cmath>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

double block_bytes(const Workload& workload) {
  return 2.0 * workload.batch * workload.seq / workload.ranks * workload.heads * workload.head_dim;
}

/// Heads this wide make log-sum-exp, which the formulas leave out, a thousandth of a block.
double blocks_sent(const std::string& spec, int ranks, int heads = 64, int kv_heads = 64,
                   const Mask& mask = Mask::causal()) {
  Workload workload = shaped(ranks, 64 * ranks, heads, kv_heads);
  workload.head_dim = workload.v_head_dim = 4096;
  workload.mask = mask;
  return count_busiest(make_schedule(spec, workload), 16).sent_bytes / block_bytes(workload);
}

void expect_blocks(const std::string& spec, int ranks, double formula) {
  EXPECT_NEAR(blocks_sent(spec, ranks), formula, formula / 1000) << spec << " on " << ranks;
}

TEST(Traffic, MatchesEachFormula) {
  for (const int ranks : {4, 16, 64}) {
    const double root = std::sqrt(ranks);
    for (const char* spec : {"attn2d-no", "attn2d-o"})
      expect_blocks(spec, ranks, 12 * (root - 1) + 4);
    expect_blocks("attn2d-plus:ulysses=1", ranks, 11 * (root - 1));
    for (const char* spec : {"ring", "ring-striped", "ring-zigzag", "allgather", "seqpar"}) {
      expect_blocks(spec, ranks, 6 * (ranks - 1));
    }
    expect_blocks("ring-zigzag:trailing-hop=yes", ranks, 6 * (ranks - 1) + 2);
    expect_blocks("ring-zigzag:accumulate=fp32", ranks, 8 * (ranks - 1));
    expect_blocks("ulysses", ranks, 8.0 * (ranks - 1) / ranks);
    for (const char* spec : {"usp:ulysses=2", "usp:ulysses=2:inner=2:place=ring-first"}) {
      expect_blocks(spec, ranks, 4 + 6 * (ranks / 2.0 - 1));
    }
    for (const char* spec : {"megatron-tp", "megatron-sp"})
      expect_blocks(spec, ranks, 4 * (ranks - 1));
    EXPECT_LE(blocks_sent("lightseq", ranks), 3.5 * ranks);
  }
}

TEST(Traffic, Attention2DFallsWithTheRootOfRanksAndRingStaysFlat) {
  const auto fall = [](const char* spec) {
    const auto bytes = [&](int ranks) {
      return count_busiest(make_schedule(spec, shaped(ranks, 131072, 32, 32)), 16).sent_bytes;
    };
    return static_cast<double>(bytes(16)) / bytes(256);
  };
  EXPECT_NEAR(fall("attn2d-no"), (40.0 / 16) / (184.0 / 256), 0.01);
  EXPECT_NEAR(fall("attn2d-o"), (40.0 / 16) / (184.0 / 256), 0.01);
  EXPECT_NEAR(fall("ring-zigzag"), (90.0 / 16) / (1530.0 / 256), 1e-9);
}

TEST(Traffic, PlusGainsFromGqaAndTheHeadAxis) {
  EXPECT_NEAR(blocks_sent("attn2d-no:grid=8x8", 64, 64, 8), 47.75, 0.05);
  EXPECT_NEAR(blocks_sent("attn2d-plus:ulysses=1", 64, 64, 8), 26.25, 0.05);
  EXPECT_NEAR(blocks_sent("attn2d-plus", 1024, 96, 96), 60.75, 0.05);
  EXPECT_NEAR(blocks_sent("usp", 1024, 96, 96), 193.75, 0.05);
  EXPECT_NEAR(blocks_sent("attn2d-plus:ulysses=1:place=2x4", 64), 77, 0.05);
}

TEST(Traffic, PlusSendsNothingThatTheMaskHides) {
  EXPECT_NEAR(blocks_sent("attn2d-plus", 16, 64, 64, Mask::causal().with_window(33)), 3, 1e-9);
  const Mask one_document_each = Mask::causal().with_documents({64, 64, 64, 64});
  EXPECT_EQ(blocks_sent("attn2d-plus", 4, 64, 64, one_document_each), 0);
}

TEST(Counters, FlopsOfAllRanksAddUpToTheWhole) {
  Workload workload = shaped(6, 1001, 12, 6);
  for (const Algorithm& algorithm : algorithms()) {
    workload.training = algorithm.trains;
    const double whole = (algorithm.trains ? 3.5 : 1) * 4 * 128 * 12 * (1001.0 * 1002 / 2);
    const Schedule schedule = make_schedule(algorithm.name, workload);
    double flops = 0;
    for (int rank = 0; rank < 6; ++rank)
      flops += count_program(schedule.program(rank), workload).flops;
    EXPECT_DOUBLE_EQ(flops, whole) << algorithm.name;
  }
}

TEST(Counters, OneRankHoldsItsTensorsAndNoMore) {
  const Workload workload = shaped(1, 1024, 4, 4);
  const double row_statistic = 4.0 * 1024 * 4;
  const Counts counts = count_busiest(make_schedule("ulysses", workload));
  EXPECT_EQ(counts.saved_bytes, 4 * block_bytes(workload) + row_statistic) << "Q, K, V, O, LSE";
  EXPECT_EQ(counts.peak_bytes, 8 * block_bytes(workload) + 2 * row_statistic)
      << "Q, K, V, O, dO, dQ, dK, dV, LSE, delta";
}

TEST(Counters, MemoryShowsScoresAndChunks) {
  const Workload workload = shaped(16, 131072, 32, 32);
  const auto counts = [&](const char* spec) {
    return count_busiest(make_schedule(spec, workload));
  };
  EXPECT_GT(counts("seqpar").saved_bytes, 2.0 * 32 * 8192 * 131072);
  EXPECT_LT(counts("allgather:head-chunk=1").peak_bytes,
            counts("allgather:head-chunk=32").peak_bytes / 4);
}

TEST(Counters, SixteenMillionTokensCostNoMemory) {
  Workload workload = shaped(64, std::int64_t{1} << 24, 64, 64);
  for (const Algorithm& algorithm : algorithms()) {
    workload.training = algorithm.trains;
    const double share = (algorithm.trains ? 3.5 : 1) * 2 * 128 * 64 * 0x1p48 / 64;
    EXPECT_GE(count_busiest(make_schedule(algorithm.name, workload), 4).flops, share * 0.95);
  }
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  EXPECT_LT(usage.ru_maxrss, 1 << 20) << "kibibytes";
}

}  // namespace
}  // namespace attn2d::schedule_test
