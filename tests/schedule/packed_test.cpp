#include <gmock/gmock.h>

#include <numeric>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/schedule/verifier.hpp"
#include "attn2d/support/errors.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

Workload packed(int ranks, const std::vector<std::int64_t>& lengths, int heads, int kv_heads) {
  Workload workload = shaped(ranks, std::reduce(lengths.begin(), lengths.end()), heads, kv_heads);
  workload.mask = workload.mask.with_documents(lengths);
  return workload;
}

std::vector<int> owned_positions(const Schedule& schedule, int rank) {
  return schedule.program(rank).inputs.front().tokens.positions();
}

void expect_even_ownership(const Schedule& schedule) {
  const Workload& workload = schedule.workload;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    const auto extra = std::ssize(owned_positions(schedule, rank)) - workload.seq / workload.ranks;
    EXPECT_THAT(extra, testing::AnyOf(0, 1)) << schedule.spec << ", rank " << rank;
  }
}

TEST(Zigzag, CutsEachDocumentApartUnlessToldOtherwise) {
  Workload workload = packed(2, {4, 12}, 1, 1);
  workload.training = false;
  for (const std::string spec : {"ring-zigzag", "allgather", "usp", "attn2d-plus:layout=ring",
                                 "attn2d-plus:layout=zigzag"}) {
    const Schedule apart = make_schedule(spec, workload);
    EXPECT_THAT(owned_positions(apart, 0), testing::ElementsAre(0, 3, 4, 5, 6, 13, 14, 15));
    EXPECT_EQ(count_busiest(apart).flops, 22'528) << spec;
    if (spec.ends_with("layout=zigzag")) continue;  // its grid may split the keys
    EXPECT_EQ(count_busiest(make_schedule(spec + ":balance=sequence", workload)).flops, 26'624);
  }
}

TEST(Zigzag, AnyGridKeepsMegatronsShardsAndIsBalanced) {
  Workload workload = shaped(12, 24 * 16, 6, 2);
  workload.ranks_per_node = 4;
  for (const std::string options :
       {"ulysses=1:grid=3x4", "ulysses=2:grid=3x2", "ulysses=1:grid=6x2:place=2x2", "ulysses=3"}) {
    const Schedule schedule = make_schedule("attn2d-plus:layout=zigzag:" + options, workload);
    verify(schedule);
    for (int rank = 0; rank < workload.ranks; ++rank) {
      std::vector<int> expected(32);
      std::iota(expected.begin(), expected.begin() + 16, 16 * rank);
      std::iota(expected.begin() + 16, expected.end(), 16 * (23 - rank));
      EXPECT_EQ(owned_positions(schedule, rank), expected) << options;
    }
    // Only the diagonal's pairs are not shared out evenly.
    const double even = attention_flops(workload, Pass::kForward, 6.0 * 384 * 385 / 2 / 12) * 3.5;
    EXPECT_LT(count_busiest(schedule).flops, 1.01 * even) << options;
  }
}

TEST(Packed, DrawnPacksAreVerifiedAndOwnedEvenly) {
  Draw draw(14);
  int with_grids = 0;
  for (int trial = 0; trial < 200 && !HasFailure(); ++trial) {
    SCOPED_TRACE(trial);
    const Workload workload = draw.packed_workload();
    const Schedule schedule = make_schedule(draw.packed_spec(), workload);
    ASSERT_NO_THROW(verify(schedule));
    expect_even_ownership(schedule);
    for_each_operation(schedule.program(0), Pass::kForward, [&](const Operation& operation) {
      if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
        EXPECT_EQ(exchange->group.size, 1);
      } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
        EXPECT_TRUE(collective->on_job_communicator);
        with_grids += collective->combine == Combine::kMerge ? 1 : 0;
      }
    });
    if (trial % 4 != 0) continue;
    for (const char* spec : {"ring-zigzag", "attn2d-plus:layout=zigzag"}) {
      const Schedule zigzag = make_schedule(spec, workload);
      ASSERT_NO_THROW(verify(zigzag)) << spec;
      expect_even_ownership(zigzag);
    }
  }
  EXPECT_GT(with_grids, 0);
}

TEST(Packed, ShortDocumentsSendNothing) {
  std::vector<std::int64_t> lengths;
  for (int round = 0; round < 8; ++round) lengths.insert(lengths.end(), {700, 100, 224});
  const Schedule schedule = make_schedule("attn2d-packed", packed(8, lengths, 8, 2));
  expect_even_ownership(schedule);
  EXPECT_EQ(count_busiest(schedule).sent_bytes, 0);
}

TEST(Packed, SharesOutTheWorkOfALongDocument) {
  std::vector<std::int64_t> lengths(200, 1000);
  lengths.insert(lengths.begin() + 70, {120'000, 30'000});
  Workload workload = packed(32, lengths, 32, 8);
  workload.ranks_per_node = 8;
  const Counts counts = count_busiest(make_schedule("attn2d-packed", workload));
  const double pairs = (120e3 * 120e3 + 30e3 * 30e3 + 200 * 1e6) / 2;
  EXPECT_LT(counts.flops, 1.1 * 3.5 * attention_flops(workload, Pass::kForward, pairs));
  EXPECT_LT(counts.sent_bytes, count_busiest(make_schedule("ulysses", workload)).sent_bytes);
}

TEST(Packed, LayersOfOtherKindsKeepTheLeadingLayersTokens) {
  Draw draw(15);
  for (int trial = 0; trial < 30 && !HasFailure(); ++trial) {
    SCOPED_TRACE(trial);
    const Schedule leading = make_schedule(draw.packed_spec(), draw.packed_workload());
    Workload other = leading.workload;
    other.leading_layer = std::make_shared<const Workload>(leading.workload);
    other.mask = other.mask.with_window(draw.from(0, 9));
    other.kv_heads = other.heads = draw.from(1, 8);
    const Schedule schedule = make_schedule(leading.spec, other);
    ASSERT_NO_THROW(verify(schedule));
    for (int rank = 0; rank < other.ranks; ++rank) {
      EXPECT_EQ(owned_positions(schedule, rank), owned_positions(leading, rank));
    }
  }
}

TEST(Packed, OneDocumentIsAttn2dPlus) {
  const Workload workload = packed(16, {4096}, 4, 2);
  const Schedule schedule = make_schedule("attn2d-packed", workload);
  const Schedule plus = make_schedule("attn2d-plus", workload);
  EXPECT_EQ(schedule.spec, "attn2d-packed" + plus.spec.substr(plus.spec.find(':')));
  EXPECT_EQ(count_busiest(schedule).sent_bytes, count_busiest(plus).sent_bytes);
}

}  // namespace
}  // namespace attn2d::schedule_test
