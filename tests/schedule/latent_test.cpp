// Bytes and FLOPs of latent and sparse attention, against closed forms.

#include <gtest/gtest.h>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {
namespace {

constexpr int kRanks = 8;
constexpr std::int64_t kShard = 2048;
constexpr std::int64_t kSeq = kRanks * kShard;
constexpr double kCausalPairs = kSeq * (kSeq + 1) / 2.0;

Workload deepseek_v3(bool training) {
  return {.seq = kSeq,
          .heads = 128,
          .kv_heads = 128,
          .head_dim = 192,
          .v_head_dim = 128,
          .training = training,
          .ranks = kRanks,
          .latent = {512, 64}};
}

Workload deepseek_v32(bool training) {
  Workload workload = deepseek_v3(training);
  workload.sparsity = {.top_k = 2048, .index_heads = 64, .index_dim = 128};
  return workload;
}

/// Of the ranks' plans too, which is what executors send.
std::int64_t most_sent_bytes(const char* spec, const Workload& workload) {
  const Schedule schedule = make_schedule(spec, workload);
  std::int64_t most = 0;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    std::int64_t bytes = 0;
    for (const lowered::Step& step :
         lowered::lower(schedule.program(rank), workload, {.stock = kVarlenKernels}).steps) {
      bytes += step.sent_bytes;
    }
    most = std::max(most, bytes);
  }
  EXPECT_EQ(count_busiest(schedule).sent_bytes, most) << spec;
  return most;
}

double flops_of_all_ranks(const char* spec, const Workload& workload) {
  const Schedule schedule = make_schedule(spec, workload);
  double flops = 0;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    flops += count_program(schedule.program(rank), workload).flops;
  }
  return flops;
}

TEST(Latent, TravelsInPlaceOfKeysAndValues) {
  constexpr std::int64_t kOthers = (kRanks - 1) * kShard;
  for (const char* spec : {"ring-zigzag", "allgather"}) {
    EXPECT_EQ(most_sent_bytes(spec, deepseek_v3(false)), kOthers * 1152);
    EXPECT_EQ(most_sent_bytes(spec, deepseek_v3(true)), 3 * kOthers * 1152);
    EXPECT_EQ(most_sent_bytes(spec, with_expanded_keys(deepseek_v3(false))), kOthers * 81920);
  }
  // Each member gets its heads of Q and returns them of O, but needs the whole latent.
  EXPECT_EQ(most_sent_bytes("ulysses", deepseek_v3(true)), 2 * kOthers * (81920 / kRanks + 1152));
}

TEST(Latent, IsExpandedWhereverItIsUsed) {
  constexpr double kExpansion = 2.0 * 512 * 128 * (128 + 128) * kSeq;
  EXPECT_EQ(flops_of_all_ranks("ulysses", deepseek_v3(false)), 81920 * kCausalPairs + kExpansion);
  for (const char* spec : {"ring-zigzag", "allgather"}) {
    const double expanded = flops_of_all_ranks(spec, with_expanded_keys(deepseek_v3(true)));
    EXPECT_EQ(flops_of_all_ranks(spec, deepseek_v3(true)), expanded + 4 * kRanks * kExpansion);
  }
}

TEST(Latent, IsSavedAndItsKeysAreNot) {
  const auto saved_bytes = [](const Workload& workload) {
    return count_busiest(make_schedule("allgather", workload)).saved_bytes;
  };
  EXPECT_EQ(saved_bytes(with_expanded_keys(deepseek_v3(true))) - saved_bytes(deepseek_v3(true)),
            kShard * (81920 - 1152));
}

TEST(Sparse, GathersTheLatentAndIndexKeysOnAnyLayout) {
  constexpr std::int64_t kOthers = (kRanks - 1) * kShard;
  for (const char* spec : {"ring-zigzag", "ulysses", "attn2d-no"}) {
    EXPECT_EQ(most_sent_bytes(spec, deepseek_v32(false)), kOthers * (1152 + 256));
    EXPECT_EQ(most_sent_bytes(spec, deepseek_v32(true)), kOthers * (3 * 1152 + 256));
    EXPECT_EQ(shard_of(make_schedule(spec, deepseek_v32(true)), 3),
              shard_of(make_schedule(spec, deepseek_v3(true)), 3));
  }
}

TEST(Sparse, OnlyTheIndexGrowsWithTheContext) {
  double forward = 0;
  double backward = 0;
  for (std::int64_t t = 1; t <= kSeq; ++t) {
    const auto kept = static_cast<double>(std::min<std::int64_t>(t, 2048));
    forward += 16384.0 * static_cast<double>(t) + 278528 * kept;
    backward += 2 * 128 * (3 * 576 + 2 * 512) * kept;
  }
  EXPECT_EQ(flops_of_all_ranks("ring-zigzag", deepseek_v32(false)), forward);
  EXPECT_EQ(flops_of_all_ranks("ring", deepseek_v32(true)), forward + backward);
}

TEST(Sparse, GathersCompressedEntries) {
  Workload workload{.seq = kSeq,
                    .heads = 64,
                    .head_dim = 512,
                    .v_head_dim = 512,
                    .training = false,
                    .ranks = kRanks,
                    .sparsity = {512, 64, 128, 4, 128}};
  EXPECT_EQ(most_sent_bytes("ring-zigzag", workload), (kRanks - 1) * kShard * 320);
  workload.sparsity = {.pool = 128, .local = 128};
  EXPECT_EQ(most_sent_bytes("ring-zigzag", workload), (kRanks - 1) * kShard * 8);
  constexpr double kLocalPairs = 128 * kSeq - 128 * 127 / 2.0;
  EXPECT_EQ(flops_of_all_ranks("ring-zigzag", workload),
            2 * 64 * 1024 * (kCausalPairs / 128 + kLocalPairs));
}

}  // namespace
}  // namespace attn2d
