#include <gmock/gmock.h>

#include <set>

#include "cuda/emulated_gpu.hpp"
#include "cuda/emulator/intrinsics.hpp"

// The emulator is only evidence if it catches faulty kernels.
namespace attn2d::cuda {
namespace {

void expect_violation(const std::function<void()>& thread, const std::string& words) {
  EmulatedGpu gpu;
  const auto launch = [&] { gpu.submit({.blocks = 8, .shared_bytes = 2048, .thread = thread}); };
  EXPECT_THAT(launch, testing::ThrowsMessage<emulator::Violation>(testing::HasSubstr(words)));
}

TEST(WarpEmulator, RejectsAccessesOutOfBoundsOrOutOfLine) {
  EmulatedGpu memory;
  const char* const bytes = memory.upload(std::vector<char>(64));
  const float on_host = 0;
  expect_violation([&] { load_global<float>(bytes + 64); }, "outside this GPU");
  expect_violation([&] { load_global<float>(&on_host); }, "outside this GPU");
  expect_violation([&] { load_global<float>(bytes + 2); }, "misaligned");
  expect_violation([&] { copy_async<16>(0, bytes + 8, true); }, "misaligned");
  expect_violation([] { store_shared(2048, 1.0F); }, "outside shared memory");
  std::uint32_t fragment[4];
  expect_violation([&] { load_matrices(fragment, 8); }, "misaligned ldmatrix");
  expect_violation([&] { load_matrices(fragment, 2048); }, "ldmatrix outside");
}

TEST(WarpEmulator, RejectsThreadsThatPartWays) {
  expect_violation([] { thread_index() == 5 ? 0 : shuffle_xor(0, 1); }, "all 32 lanes");
  expect_violation([] { thread_index() < kWarpSize ? sync_block() : sync_warp(); }, "barrier");
}

TEST(WarpEmulator, RejectsACopyThatIsNeverAwaited) {
  EmulatedGpu memory;
  const float* const source = memory.upload(std::vector<float>(1));
  expect_violation([&] { copy_async<4>(4 * thread_index(), source, true); }, "in flight");
}

/// What thread 0 sees of thread 127's copy, over many blocks: "data", "NaN" or both.
std::set<std::string> seen_after(const std::function<void()>& synchronise) {
  EmulatedGpu gpu;
  const float* const source = gpu.upload(std::vector<float>{1});
  std::set<std::string> seen;
  gpu.submit({.blocks = 32, .shared_bytes = 4, .thread = [&] {
                if (thread_index() == 127) copy_async<4>(0, source, true);
                synchronise();
                if (thread_index() == 0) seen.insert(load_shared<float>(0) == 1 ? "data" : "NaN");
                sync_block();
                commit_copies();
                wait_for_copies();
              }});
  return seen;
}

TEST(WarpEmulator, ShowsACopyForCertainOnlyAfterCommitWaitAndBarrier) {
  const auto seen_with = [](bool commit, bool wait, bool barrier) {
    return seen_after([=] {
      if (commit) commit_copies();
      if (wait) wait_for_copies();
      if (barrier) sync_block();
    });
  };
  EXPECT_THAT(seen_with(true, true, true), testing::ElementsAre("data"));
  EXPECT_THAT(seen_with(false, true, true), testing::ElementsAre("NaN", "data"));
  EXPECT_THAT(seen_with(true, false, true), testing::ElementsAre("NaN", "data"));
  EXPECT_THAT(seen_with(true, true, false), testing::ElementsAre("NaN", "data"));
}

TEST(WarpEmulator, CountsBankConflictsOfAnUnswizzledTile) {
  EmulatedGpu gpu;
  gpu.submit({.shared_bytes = kWarpSize * 128, .thread = [] {
                std::uint32_t fragment[4];
                load_matrices(fragment, thread_index() % kWarpSize * 128);
              }});
  EXPECT_EQ(gpu.statistics().bank_conflicts, kWarpsPerBlock * 4 * 7);
}

}  // namespace
}  // namespace attn2d::cuda
