#include "attn2d/cli/command.hpp"

#include <gmock/gmock.h>

namespace attn2d {
namespace {

TEST(Dispatch, ReadsPositionalsAroundFlagsAndTheLastOfARepeatedFlag) {
  std::vector<std::string> files;
  int count = 0;
  bool loud = false;
  bool ran = false;
  Command fit{.name = "fit", .run = [&] { ran = true; }};
  fit.flags.positionals("FILE", "", files).required = true;
  fit.flags.count("--count", "", count, 1, 4096);
  fit.flags.toggle("--loud", "", loud);

  const std::vector words = {"program", "fit", "a",          "--count", "1", "b",
                             "--loud",  "c,d", "--count=2k", "--",      "-e"};
  dispatch({Command{"program"}, fit}, static_cast<int>(words.size()), words.data());
  EXPECT_THAT(files, testing::ElementsAre("a", "b", "c,d", "-e"));
  EXPECT_EQ(count, 2048);
  EXPECT_TRUE(loud && ran);
}

}  // namespace
}  // namespace attn2d
