#include "attn2d/sim/engine/jobs.hpp"

#include <unistd.h>

#include <csignal>

#include "attn2d/sim/engine/packing.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

TEST(Jobs, ResultsOfAnySizeComeBackInOrder) {
  const auto job = [](std::size_t index) { return std::string(index * 100'000, 'a' + index); };
  std::vector<std::size_t> progress;
  const auto results = run_jobs(4, job, {3, [&](std::size_t ended) { progress.push_back(ended); }});
  EXPECT_TRUE(results == (std::vector{job(0), job(1), job(2), job(3)}));
  EXPECT_THAT(progress, testing::ElementsAre(1, 2, 3, 4));
}

TEST(Jobs, ErrorsKeepTheirKindAndACrashBecomesOne) {
  const auto failing_with = [](auto error) {
    return [error] { run_in_child([&]() -> std::string { throw error; }); };
  };
  EXPECT_THAT(failing_with(Infeasible("too few heads")), throws<Infeasible>("too few heads"));
  EXPECT_THAT(failing_with(InputError("bad")), throws<InputError>("bad"));
  EXPECT_THAT(failing_with(std::logic_error("odd")), throws<RunError>("odd"));
  EXPECT_THAT([] { run_in_child([] { return std::to_string(std::raise(SIGKILL)); }); },
              throws<RunError>("signal"));
}

TEST(Jobs, AFailureStopsTheOthers) {
  const auto job = [](std::size_t index) {
    if (index == 1) throw RunError("second");
    return std::to_string(pause());
  };
  EXPECT_THAT([&] { run_jobs(2, job, {2}); }, throws<RunError>("second"));
}

TEST(Jobs, PredictionsSurvivePacking) {
  const std::string bytes = pack(Prediction{.backward_s = 2, .links = {{"a link", 3, 0.5}}});
  const auto prediction = unpack<Prediction>(bytes);
  EXPECT_EQ(prediction.backward_s, 2);
  EXPECT_EQ(prediction.links.at(0).name, "a link");
  EXPECT_THROW(unpack<Prediction>(bytes.substr(0, bytes.size() - 1)), RunError);
}

}  // namespace
}  // namespace attn2d::toy
