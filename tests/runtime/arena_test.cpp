#include "attn2d/schedule/lower/arena.hpp"

#include "runtime/runs.hpp"

namespace attn2d::runtime_test {
namespace {

void expect_tight_and_apart(const lowered::RankPlan& plan) {
  const lowered::Arena arena = lowered::place_in_arena(plan);
  std::vector<Interval> places;
  for (const lowered::Allocation& own : plan.allocations) {
    const std::int64_t offset = arena.offsets.at(places.size());
    const Interval place{offset, offset + (own.born == lowered::kNone ? 0 : own.bytes())};
    EXPECT_EQ(offset % lowered::kAlignmentBytes, 0);
    EXPECT_LE(place.end, arena.bytes);
    for (std::size_t index = 0; index < places.size(); ++index) {
      const lowered::Allocation& other = plan.allocations[index];
      if (other.dies <= own.born || own.dies <= other.born) continue;
      EXPECT_GE(std::max(place.begin, places[index].begin), std::min(place.end, places[index].end));
    }
    places.push_back(place);
  }
  EXPECT_EQ(arena.bytes, plan.peak_bytes());
}

void expect_tight_arenas(const Workload& workload) {
  for (const Schedule& schedule : feasible_schedules(workload)) {
    SCOPED_TRACE(command_for(schedule));
    for (const lowered::Target& target :
         {lowered::Target{}, {.has_collectives = false}, {.stock = kVarlenKernels}}) {
      for (const int rank : {0, workload.ranks - 1}) {
        expect_tight_and_apart(lowered::lower(schedule.program(rank), workload, target));
      }
    }
  }
}

TEST(Arena, KeepsLiveAllocationsApartWithinThePlansPeak) {
  for (const int ranks : {1, 4, 6, 16, 64}) {
    for (const auto& [seq, kv_heads, training] : {std::tuple{4096 * ranks, 8, true},
                                                  {1029, 8, true},
                                                  {4096 * ranks, 64, true},
                                                  {4096 * ranks, 8, false}}) {
      expect_tight_arenas({.seq = seq,
                           .heads = 64,
                           .kv_heads = kv_heads,
                           .head_dim = 128,
                           .v_head_dim = 128,
                           .training = training,
                           .ranks = ranks,
                           .ranks_per_node = std::min(ranks, 2)});
    }
  }
}

}  // namespace
}  // namespace attn2d::runtime_test
