#include "attn2d/schedule/registry.hpp"

#include <gmock/gmock.h>

#include "attn2d/support/errors.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

template <typename Error>
void expect_refused(const char* spec, const Workload& workload, const char* reason) {
  EXPECT_THAT([&] { make_schedule(spec, workload); },
              testing::ThrowsMessage<Error>(testing::HasSubstr(reason)))
      << spec;
}

TEST(Registry, NamesTheCauseOfABadSpec) {
  const Workload workload = shaped(8, 64, 8, 8);
  expect_refused<InputError>("ring-zigzg", workload, "did you mean 'ring-zigzag'");
  expect_refused<InputError>("usp:ulyses=2", workload, "did you mean 'ulysses'");
  expect_refused<InputError>("usp:place=ring", workload, "did you mean 'ring-first'");
  expect_refused<InputError>("usp:ulysses", workload, "needs a value");
  expect_refused<InputError>("usp:ulysses=0", workload, "whole number");
  expect_refused<InputError>("usp:inner=1:inner=2", workload, "twice");
  expect_refused<InputError>("attn2d-o:grid=2x2x2", workload, "ROWSxCOLUMNS");
}

TEST(Registry, SaysWhyAnAlgorithmCannotTakeAWorkload) {
  expect_refused<Infeasible>("ulysses", shaped(8, 64, 4, 4), "8 ranks cannot split 4 heads");
  expect_refused<Infeasible>("attn2d-no:grid=3x3", shaped(8, 64, 4, 4), "has 9 ranks");
  expect_refused<Infeasible>("usp:ulysses=3", shaped(8, 64, 4, 4), "does not divide");
  expect_refused<Infeasible>("usp:ulysses=2:inner=3", shaped(8, 64, 4, 4), "ring of 4");
  expect_refused<Infeasible>("megatron-tp", shaped(6, 64, 8, 4), "replicated evenly");
  expect_refused<Infeasible>("attn2d-plus:grid=2x2:place=4x1", shaped(8, 64, 4, 4), "not tile");
}

TEST(Registry, RefusesImpossibleShapes) {
  expect_refused<InputError>("ring", shaped(4, 64, 6, 4), "multiple of --kv-heads");
  expect_refused<InputError>("ring", shaped(kMaxRanks + 1, 64, 4, 4), "--ranks");
  Workload packed = shaped(4, 64, 4, 4);
  packed.mask = packed.mask.with_documents({5, 1, 10});
  expect_refused<InputError>("ring", packed, "add up to 16");
}

TEST(Registry, DefaultGridsHaveTheLeastTraffic) {
  EXPECT_EQ(make_schedule("attn2d-no", shaped(64, 4096, 64, 64)).spec, "attn2d-no:grid=8x8");
  EXPECT_EQ(make_schedule("attn2d-o", shaped(7, 4096, 64, 64)).spec, "attn2d-o:grid=7x1");
  EXPECT_THAT(make_schedule("attn2d-plus:ulysses=1", shaped(64, 4096, 64, 8)).spec,
              testing::HasSubstr("grid=16x4"));
}

TEST(Registry, APrintedSpecMeansTheSameOnAnotherMachine) {
  Workload on_nodes = shaped(32, 4096, 16, 4);
  on_nodes.ranks_per_node = 8;
  for (const Algorithm& algorithm : algorithms()) {
    if (algorithm.name == "ulysses" || algorithm.splits_weights) continue;  // too few heads
    if (!algorithm.trains) continue;                                        // and no options
    const std::string printed = make_schedule(algorithm.name, on_nodes).spec;
    EXPECT_EQ(make_schedule(printed, shaped(32, 4096, 16, 4)).spec, printed);
  }
}

TEST(Registry, ForgivesCaseAndSpaces) {
  EXPECT_EQ(to_string(parse_spec(" Attn2D-NO : Grid=2X04 ")), "attn2d-no:grid=2x4");
}

}  // namespace
}  // namespace attn2d::schedule_test
