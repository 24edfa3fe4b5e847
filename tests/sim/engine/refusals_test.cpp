#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/support/errors.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

TEST(Refusals, AnUnknownEngineGetsTheNearestName) {
  EXPECT_EQ(parse_engine("Exact"), Engine::kExact);
  EXPECT_THAT([] { parse_engine("analytical"); }, throws<InputError>("'analytic'?"));
}

TEST(Refusals, RunsPastTheLimitsNeverStart) {
  const Schedule ring = make_schedule("ring", layer(cluster(), 16384, 1 << 20));
  const auto attempt = [&](SimulationOptions options) {
    return [&, options] { simulate(ring, cluster(), options); };
  };
  EXPECT_THAT(attempt({Engine::kExact}), throws<InputError>("--engine simgrid"));
  EXPECT_THAT(attempt({.timeline = true}), throws<InputError>("trace fewer ranks"));
  EXPECT_THAT(attempt({.rank_stride = 16}), throws<InputError>("GPUs, and the limit is"));
  EXPECT_NO_THROW(check_limits(ring, {}));
}

TEST(Refusals, ImpossibleCollectivesNeverStart) {
  const auto attempt = [](CollectiveRun run) {
    return [run] { collective_seconds(run, cluster()); };
  };
  EXPECT_THAT(attempt({Pattern::kAllToAll, 1, 16384, 16384}), throws<InputError>("all-to-all"));
  EXPECT_THAT(attempt({Pattern::kAllGather, 1, 10, 4}), throws<InputError>("groups of 4"));
}

TEST(Refusals, ABrokenScheduleIsAnErrorInEveryEngine) {
  const Schedule both_send_first = schedule(2, 1, [](int rank, int) -> Operations {
    return {send(1 - rank, 8), receive(1 - rank, 8, 1)};
  });
  const Schedule unreceived = schedule(
      2, 1, [](int rank, int) -> Operations { return {rank == 0 ? send(1, 8) : kernel(0, 8)}; });
  for (const Engine engine : {Engine::kExact, Engine::kSimgrid, Engine::kAnalytic}) {
    EXPECT_THAT([&] { simulate(both_send_first, cluster(), {engine}); },
                throws<RunError>("deadlocks: GPU 0"));
    EXPECT_THAT([&] { simulate(unreceived, cluster(), {engine}); },
                throws<RunError>("from GPU 0 to GPU 1 has no matching end"));
  }
}

}  // namespace
}  // namespace attn2d::toy
