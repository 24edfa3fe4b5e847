#include <gmock/gmock.h>

#include <numeric>

#include "attn2d/schedule/algorithms/packed/group_search.hpp"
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

/// Ranks with small whole numbers, whose sums are exact and often equal.
TEST(Packed, TheSearchFindsTheFirstOfTheBestPlaces) {
  Draw draw(16);
  for (int trial = 0; trial < 300; ++trial) {
    Workload workload = packed(draw.from(1, 100), {1000, 1000}, 8, 2);
    const int node = workload.ranks_per_node = draw.from(1, std::min(10, workload.ranks));
    const attn2d::packed::GroupCosts costs(workload, {node, 8, 8, 1});
    attn2d::packed::GroupSearch search(workload, costs);
    std::vector<int> times, rooms, spares;
    for (int rank = 0; rank < workload.ranks; ++rank) {
      std::array<double, 4> bounds{};
      bounds[draw.from(0, 3)] = times.emplace_back(draw.from(0, 6));
      search.set_rank(rank, bounds, rooms.emplace_back(draw.from(1, 3)));
      search.set_spare(rank, spares.emplace_back(draw.from(0, 3)));
    }
    const int size = draw.from(1, std::min(workload.ranks, 2 * node));
    std::tuple best{99, 0, 0};
    for (int first = 0; first + size <= workload.ranks; first += costs.alignment(size)) {
      if (size <= node && first % node + size > node) continue;
      int delay = 0;
      int need = 0;
      for (int rank = first; rank < first + size; ++rank) {
        delay = std::max(delay, times[rank] - 3);
        need += 2 * rooms[rank] - spares[rank];
      }
      best = std::min(best, {delay, need, first});
    }
    ASSERT_EQ(search.best_first_rank({{1, {size, 1}}, size, {-3, -3, -3, -3}, 2}),
              std::get<2>(best))
        << trial;
  }
}

TEST(Packed, LargeJobsAreBalancedAndOwnedEvenly) {
  Draw draw(17);
  std::vector<std::int64_t> lengths(300);
  double pairs = 0;
  for (std::int64_t& length : lengths) {
    length = draw.from(1, 1000 << draw.from(0, 8));
    pairs += 0.5 * length * length;
  }
  Workload workload = packed(200, lengths, 32, 8);
  workload.ranks_per_node = 8;
  const Schedule schedule = make_schedule("attn2d-packed", workload);
  expect_even_ownership(schedule);
  const double even = 3.5 * attention_flops(workload, Pass::kForward, 32 * pairs / workload.ranks);
  EXPECT_LT(count_busiest(schedule).flops, 1.1 * even);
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
