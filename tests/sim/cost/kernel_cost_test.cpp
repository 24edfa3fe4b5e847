#include "attn2d/sim/cost/kernel_cost.hpp"

#include <gtest/gtest.h>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/topologies/kernels.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

Topology teraflop_gpu(const std::string& more = "") {
  return parse_topology("gpu.peak = \"1 TFLOP/s\"\n" + more, "gpu");
}

double square_kernel_s(const Topology& topology, Pass pass, int tokens, int heads, const Mask& mask,
                       int head_dim = 128) {
  Workload workload;
  workload.head_dim = workload.v_head_dim = head_dim;
  workload.mask = mask;
  const TokenSet all = TokenSet::range({0, tokens});
  return attention_seconds(topology,
                           kernel_shape(topology.attention, pass, all, all, heads, workload));
}

OperationCost cost_of(const Topology& topology, const Operation& operation,
                      const Workload& workload, int rank = 0) {
  const Program program{.rank = rank, .slot_count = 5};
  return PlanPricer(topology, workload).price(program, Pass::kForward, {&operation, 1}).front();
}

/// The forward pass of one head's block.
Operation block_of(const TokenSet& queries, const TokenSet& keys) {
  using enum Tensor;
  const auto buffer = [](int slot, Tensor tensor, const TokenSet& tokens) {
    return Buffer{slot, tensor, DataType::kBf16, tokens, {0, 1}, 1, 64};
  };
  return {.action = Attend{buffer(0, kQ, queries),
                           buffer(1, kK, keys),
                           buffer(2, kV, keys),
                           buffer(3, kO, queries),
                           {4, kLse, DataType::kFp32, queries, {0, 1}}}};
}

TEST(KernelCost, OnlyPiecesThatHoldSomethingCostALaunch) {
  const Topology topology = teraflop_gpu("gpu.launch = \"1 ms\"");
  const Buffer keys{0, Tensor::kK, DataType::kFp32, TokenSet::range({0, 64}), {0, 1}};
  Buffer arrived = keys;
  arrived.slot = 1;
  const Collective to_self_and_next{
      CollectiveKind::kAllToAll, {0, 1, 64}, {keys}, {arrived}, [](int from, int to) {
        const int rows = to == from || to == from + 1 ? 1 : 0;
        return Shard{TokenSet::range({from, from + rows}), {0, 1}};
      }};
  const OperationCost seconds = cost_of(topology, {.action = to_self_and_next}, Workload{}, 5);
  EXPECT_NEAR(seconds.pack_s, 2e-3, 1e-6);
  EXPECT_NEAR(seconds.unpack_s, 2e-3, 1e-6);
}

/// In a sequence of 4,096 tokens.
double block_s(const std::string& more, const TokenSet& queries, const TokenSet& keys,
               const Mask& mask) {
  const Workload workload{.seq = 4096, .head_dim = 64, .v_head_dim = 64, .mask = mask};
  return cost_of(teraflop_gpu(more), block_of(queries, keys), workload).seconds;
}

TEST(KernelCost, StockKernelsPayForEachCall) {
  const TokenSet all = TokenSet::range({0, 4096});
  const Mask packed = Mask::causal().with_documents({1024, 1024, 1024, 1024});
  const auto setups = [&](const std::string& calls) {
    const std::string keys = "attention.forward.setup = \"1 s\"\nattention.calls = \"" + calls;
    return block_s(keys + '"', all, all, packed) - 4 * 64 * (4 * 1024.0 * 1025 / 2) / 1e12;
  };
  EXPECT_NEAR(setups("fused"), 1, 1e-9);
  EXPECT_NEAR(setups("stock"), 4, 1e-9);
  EXPECT_NEAR(setups("stock-varlen"), 1, 1e-9);
}

TEST(KernelCost, StockKernelsComputeHiddenScoresOnlyWhereNoCallFits) {
  const auto excess = [](const TokenSet& keys, const Mask& mask) {
    const TokenSet queries = TokenSet::cyclic(0, 2, 4096);
    return block_s("attention.calls = \"stock-varlen\"", queries, keys, mask) /
           block_s("", queries, keys, mask);
  };
  EXPECT_NEAR(excess(TokenSet::cyclic(1, 2, 4096), Mask::causal()), 1, 1e-9);
  EXPECT_NEAR(excess(TokenSet::cyclic(1, 8, 4096), Mask::causal()), 1, 1e-9);
  EXPECT_NEAR(excess(TokenSet::cyclic(1, 8, 4096), Mask::causal().with_documents({4095, 1})), 2,
              0.01);
}

TEST(KernelCost, EachStockCallIsPricedOnTheKernelsThatTakeIt) {
  const std::string families =
      "attention.kernels = \"flash3\"\n"
      "kernels.cudnn = {forward.efficiency = 0.5, backward.efficiency = 1}\n"
      "kernels.flash2 = {forward.efficiency = 0.25, backward.efficiency = 1}\n";
  const auto slowdown = [&](const Mask& mask, std::vector<std::string> installed) {
    const TokenSet all = TokenSet::range({0, 4096});
    const Workload workload{.seq = 4096, .head_dim = 64, .v_head_dim = 64, .mask = mask};
    const Operation block = block_of(all, all);
    Topology topology = teraflop_gpu(families);
    const double fused_s = cost_of(topology, block, workload).seconds;
    topology.attention.torch_kernels = std::move(installed);
    use_calls(topology, AttentionCalls::kStockVarlen);
    return cost_of(topology, block, workload).seconds / fused_s;
  };
  const Mask packed = Mask::causal().with_documents({1024, 3072});
  EXPECT_NEAR(slowdown(Mask::causal(), {"cudnn", "flash2"}), 2, 1e-9);
  EXPECT_NEAR(slowdown(Mask::causal(), {"flash2"}), 4, 1e-9);
  EXPECT_NEAR(slowdown(packed, {"cudnn", "flash2"}), 4, 1e-9);
  EXPECT_NEAR(slowdown(Mask::causal().with_window(512), {"cudnn", "flash2"}), 4, 1e-9);
  EXPECT_NEAR(slowdown(packed, {"cudnn", "flash4", "flash3", "flash2"}), 1, 1e-9);
}

TEST(KernelCost, WithAPeakAloneItIsFlopsOverPeak) {
  const double pairs = 3 * 1000.0 * 1001 / 2;
  EXPECT_NEAR(square_kernel_s(teraflop_gpu(), Pass::kForward, 1000, 3, Mask::causal(), 80),
              4 * 80 * pairs / 1e12, 1e-12);
  EXPECT_NEAR(square_kernel_s(teraflop_gpu(), Pass::kBackward, 1000, 3, Mask::causal(), 80),
              10 * 80 * pairs / 1e12, 1e-12);
  EXPECT_DOUBLE_EQ(gemm_seconds(teraflop_gpu().gpu, 10, 20, 30, DataType::kBf16), 12000 / 1e12);
}

TEST(KernelCost, PartOfATileOrOfAWaveCostsAWholeOne) {
  const Topology gpu = teraflop_gpu("gpu.processors = 10\nattention.tile = 128");
  const double wave_s = 10 * 4.0 * 128 * 128 * 128 / 1e12;
  EXPECT_NEAR(square_kernel_s(gpu, Pass::kForward, 5, 1, Mask::causal()), wave_s, 1e-12);
  EXPECT_NEAR(square_kernel_s(gpu, Pass::kForward, 128, 10, Mask::full()), wave_s, 1e-12);
  EXPECT_NEAR(square_kernel_s(gpu, Pass::kForward, 128, 11, Mask::full()), 2 * wave_s, 1e-12);
}

TEST(KernelCost, NarrowHeadsPayForSoftmaxAndPadding) {
  const Topology gpu =
      teraflop_gpu("attention.head_dim_multiple = 32\nattention.forward.softmax_share = 0.2");
  const auto seconds = [&](int head_dim) {
    return square_kernel_s(gpu, Pass::kForward, 256, 1, Mask::full(), head_dim);
  };
  EXPECT_NEAR(seconds(64) / seconds(128), 0.8 * 0.5 + 0.2, 1e-9);
  EXPECT_EQ(seconds(80), seconds(96));
}

TEST(KernelCost, WideHeadsGainOnlyAsFarAsTheyWereTimed) {
  const Topology gpu =
      teraflop_gpu("attention.forward.softmax_share = 0.2\nattention.forward.widest_head = 256");
  const auto seconds = [&](int head_dim) {
    return square_kernel_s(gpu, Pass::kForward, 256, 1, Mask::full(), head_dim);
  };
  EXPECT_NEAR(seconds(256) / seconds(128), 0.8 * 2 + 0.2, 1e-9);
  EXPECT_NEAR(seconds(512) / seconds(128), 4, 1e-9);
}

TEST(KernelCost, AnAccumulateReadsBothSidesAndWritesOne) {
  const Topology gpu = teraflop_gpu("gpu.memory_rate = \"1 GB/s\"\ngpu.launch = \"1us\"");
  const Buffer half{0, Tensor::kDQ, DataType::kBf16, TokenSet::range({0, 50}), {0, 2}, 1, 10};
  const Buffer sum{1, Tensor::kDQ, DataType::kFp32, TokenSet::range({0, 100}), {0, 2}, 1, 10};
  EXPECT_NEAR(cost_of(gpu, {Stream::kCompute, Accumulate{half, sum}}, Workload{}).seconds,
              1e-6 + 1000 * (2 + 4 + 4) / 1e9, 1e-15);
}

TEST(PlanPricer, WhatItRemembersIsWhatAFreshOneWouldFind) {
  Workload workload{.seq = 20'011, .heads = 28, .kv_heads = 4, .ranks = 12};
  for (const AttentionCalls calls : {AttentionCalls::kFused, AttentionCalls::kStockVarlen}) {
    Topology topology = load_topology("dgx-h100");
    use_calls(topology, calls);
    for (const Mask& mask : {Mask::causal(), Mask::causal().with_documents({9000, 11, 11'000})}) {
      workload.mask = mask;
      for (const char* spec : {"lightseq", "usp:ulysses=3", "attn2d-o", "attn2d-packed",
                               "attn2d-plus:ulysses=2:grid=3x2:layout=zigzag"}) {
        const Schedule schedule = make_schedule(spec, workload);
        PlanPricer shared(topology, workload);
        for (int index = 0; index < 2 * workload.ranks; ++index) {
          const Pass pass = index % 2 == 0 ? Pass::kForward : Pass::kBackward;
          const Program program = schedule.program(index / 2);
          const Operations all = unroll(program, pass);
          const std::vector<OperationCost> costs = shared.price(program, pass, all);
          // Only with stock calls does a price depend on the other operations.
          const std::size_t together = calls == AttentionCalls::kFused ? 1 : all.size();
          for (std::size_t first = 0; first < all.size(); first += together) {
            const auto fresh = PlanPricer(topology, workload)
                                   .price(program, pass, std::span(all).subspan(first, together));
            for (std::size_t i = 0; i < together; ++i) {
              for (const auto part : {&OperationCost::seconds, &OperationCost::issue_s,
                                      &OperationCost::pack_s, &OperationCost::unpack_s}) {
                ASSERT_DOUBLE_EQ(costs[first + i].*part, fresh[i].*part) << spec << ", " << index;
              }
            }
          }
        }
      }
    }
  }
}

}  // namespace
}  // namespace attn2d
