#include <fmt/core.h>
#include <gmock/gmock.h>

#include <cmath>
#include <random>
#include <tuple>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/cuda/tiling.hpp"
#include "attn2d/support/errors.hpp"
#include "cuda/sharded_attention.hpp"

namespace attn2d {
namespace {

/// Two tiles of forward queries, and no multiple of any tile.
constexpr std::int64_t kRaggedSeq = 141;

struct NamedMask {
  const char* name;
  Mask mask;
};

std::vector<NamedMask> every_mask() {
  return {{"causal", Mask::causal()},
          {"full", Mask::full()},
          {"causal_window", Mask::causal().with_window(37)},
          {"full_window", Mask::full().with_window(21)},
          {"causal_documents", Mask::causal().with_documents({5, 1, 99, 36})},
          {"full_documents", Mask::full().with_documents({70, 1, 3, 67})}};
}

Workload kernel_workload(std::int64_t seq, cuda::HeadSizes sizes = {64, 64},
                         const Mask& mask = Mask::causal()) {
  return {.seq = seq, .head_dim = sizes.key, .v_head_dim = sizes.value, .mask = mask};
}

std::vector<TokenSet> cyclic_sets(int count, std::int64_t seq) {
  std::vector<TokenSet> sets(count);
  for (int i = 0; i < count; ++i) sets[i] = TokenSet::cyclic(i, count, seq);
  return sets;
}

std::vector<Shard> on_heads(const std::vector<TokenSet>& sets,
                            const std::vector<HeadRange>& heads) {
  std::vector<Shard> shards;
  for (const TokenSet& tokens : sets) {
    for (const HeadRange range : heads) shards.push_back({tokens, range});
  }
  return shards;
}

using CompiledKernel = std::tuple<cuda::HeadSizes, DataType>;
class EveryKernel : public testing::TestWithParam<CompiledKernel> {};

TEST_P(EveryKernel, MatchesTheReferenceUnderEveryMask) {
  std::uint64_t seed = 0;
  for (const NamedMask& named : every_mask()) {
    SCOPED_TRACE(named.name);
    Workload workload = kernel_workload(kRaggedSeq, std::get<0>(GetParam()), named.mask);
    workload.type = std::get<1>(GetParam());
    ShardedAttention attention(workload, ++seed);
    attention.run();
    attention.expect_reference_results();
    EXPECT_EQ(attention.statistics().bank_conflicts, 0);
  }
}

INSTANTIATE_TEST_SUITE_P(CudaAttention, EveryKernel,
                         testing::Combine(testing::ValuesIn(cuda::kCompiledHeadSizes),
                                          testing::Values(DataType::kBf16, DataType::kFp16)),
                         [](const testing::TestParamInfo<CompiledKernel>& info) {
                           const cuda::HeadSizes sizes = std::get<0>(info.param);
                           return fmt::format("{}_{}_{}", sizes.key, sizes.value,
                                              name_of(std::get<1>(info.param)));
                         });

TEST(CudaAttention, PadsEveryOtherHeadSize) {
  for (const cuda::HeadSizes sizes : std::vector<cuda::HeadSizes>{{1, 1},
                                                                  {12, 8},
                                                                  {7, 33},
                                                                  {32, 32},
                                                                  {72, 66},
                                                                  {64, 128},
                                                                  {130, 24},
                                                                  {24, 200},
                                                                  {255, 9}}) {
    SCOPED_TRACE(fmt::format("head sizes {} and {}", sizes.key, sizes.value));
    Workload workload = kernel_workload(37, sizes);
    workload.heads = workload.kv_heads = 2;
    ShardedAttention attention(workload);
    attention.run();
    attention.expect_reference_results();
  }
}

TEST(CudaAttention, MasksCyclicShardsByGlobalPosition) {
  for (const NamedMask& named : every_mask()) {
    SCOPED_TRACE(named.name);
    ShardedAttention attention(kernel_workload(kRaggedSeq, {64, 64}, named.mask));
    attention.run(on_heads(cyclic_sets(3, kRaggedSeq), {{0, 1}}), cyclic_sets(2, kRaggedSeq),
                  DataType::kFp32);
    attention.expect_reference_results();
  }
}

TEST(CudaAttention, SumsOverGroupsThatShardsCutInTwo) {
  Workload workload = kernel_workload(70, {24, 16});
  workload.batch = 2;
  workload.heads = 6;
  workload.kv_heads = 2;
  ShardedAttention attention(workload);
  attention.run(on_heads(cyclic_sets(1, 70), {{0, 2}, {2, 5}, {5, 5}, {5, 6}}), cyclic_sets(1, 70),
                DataType::kFp32);
  attention.expect_reference_results();
}

TEST(CudaAttention, TakesEmptyShardsAndRowsThatSeeNothing) {
  ShardedAttention attention(kernel_workload(3));
  attention.run(on_heads(cyclic_sets(4, 3), {{0, 1}}), cyclic_sets(4, 3), DataType::kBf16);
  attention.expect_reference_results();
}

TEST(CudaAttention, MatchesTheReferenceOnRandomShapes) {
  std::mt19937_64 random(2024);
  const auto draw = [&](int low, int high) {
    return low + static_cast<int>(random() % (high - low + 1));
  };
  for (int trial = 0; trial < 16; ++trial) {
    SCOPED_TRACE(trial);
    Workload workload = kernel_workload(draw(1, 200), {draw(1, 100), draw(1, 100)},
                                        draw(0, 1) == 0 ? Mask::causal() : Mask::full());
    if (draw(0, 1) == 0) workload.mask = workload.mask.with_window(draw(1, 80));
    workload.type = draw(0, 1) == 0 ? DataType::kBf16 : DataType::kFp16;
    workload.heads = draw(1, 2);
    const std::int64_t cut = draw(0, workload.seq);
    ShardedAttention attention(workload, trial);
    attention.run(on_heads(cyclic_sets(draw(1, 2), workload.seq), {{0, workload.heads}}),
                  {TokenSet::range({cut, workload.seq}), TokenSet::range({0, cut})},
                  DataType::kFp32);
    attention.expect_reference_results();
  }
}

TEST(CudaAttention, StaysFiniteWithScoresFromMinus500To800) {
  const TokenSet low = TokenSet::range({0, 2});
  const TokenSet high = TokenSet::range({2, 4});
  for (const std::vector<TokenSet>& keys : {std::vector{low, high}, std::vector{high, low}}) {
    ShardedAttention attention(kernel_workload(4, {1, 1}));
    holding(attention[Tensor::kQ], {1, 1, 1, 1});
    holding(attention[Tensor::kK], {-500, -500, 800, 800});
    holding(attention[Tensor::kV], {1, 3, 10, 20});
    attention.run({{TokenSet::range({0, 4}), {0, 1}}}, keys, DataType::kFp32);
    EXPECT_THAT(floats_of(attention[Tensor::kO]),
                testing::Pointwise(testing::FloatNear(1e-2), {1, 2, 10, 15}));
    for (const Tensor gradient : {Tensor::kDQ, Tensor::kDK, Tensor::kDV}) {
      for (const float value : floats_of(attention[gradient])) EXPECT_TRUE(std::isfinite(value));
    }
  }
}

TEST(CudaAttention, GivesTheSameBitsInAnyOrderOfBlocksAndWarps) {
  Workload workload = kernel_workload(kRaggedSeq);
  workload.heads = 2;
  ShardedAttention attention(workload);
  const auto results = [&] {
    attention.run();
    return std::vector{floats_of(attention[Tensor::kO]), floats_of(attention[Tensor::kDQ]),
                       floats_of(attention[Tensor::kDK]), floats_of(attention[Tensor::kDV])};
  };
  const auto first = results();
  EXPECT_EQ(results(), first);
}

TEST(CudaAttention, SpendsNoTensorCoreWorkOnHiddenTiles) {
  const auto instructions = [](std::int64_t seq, const Mask& mask) {
    ShardedAttention attention(kernel_workload(seq, {64, 64}, mask));
    attention.run();
    return attention.statistics().mma_instructions;
  };
  // Two products forward and seven backward, at 16 x 8 x 16 multiply-adds an instruction.
  const std::int64_t per_square = 9 * 64 * 64 * 64 / (16 * 8 * 16);
  EXPECT_EQ(instructions(128, Mask::full()), 4 * per_square);
  EXPECT_EQ(instructions(256, Mask::causal()), 10 * per_square);
  EXPECT_EQ(instructions(256, Mask::full().with_documents({64, 64, 64, 64})), 4 * per_square);
}

TEST(CudaAttention, RefusesWhatWasNotCompiled) {
  EXPECT_THROW(ShardedAttention(kernel_workload(4, {257, 8})).run(), RunError);
  Workload in_fp32 = kernel_workload(4);
  in_fp32.type = DataType::kFp32;
  EXPECT_THROW(ShardedAttention(in_fp32).run(), RunError);
}

}  // namespace
}  // namespace attn2d
