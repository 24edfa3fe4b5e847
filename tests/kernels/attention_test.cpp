#include <thread>

#include "attn2d/support/errors.hpp"
#include "kernels/attention_case.hpp"

namespace attn2d::kernel_tests {
namespace {

constexpr double kFp32Tolerance = 1e-5;

void expect_reference(const AttentionCase& test, const Cuts& cuts, int threads = 1,
                      DataType partial_type = DataType::kFp32, double tolerance = kFp32Tolerance) {
  const reference::Results expected = test.by_reference();
  const AttentionResults found = test.by_kernels(cuts, partial_type, threads);
  EXPECT_TRUE(all_close(found.o.values(), expected.o, tolerance));
  EXPECT_TRUE(all_close(found.lse.values(), expected.lse, kFp32Tolerance));
  EXPECT_TRUE(all_close(found.dq.values(), expected.dq, tolerance));
  EXPECT_TRUE(all_close(found.dk.values(), expected.dk, tolerance));
  EXPECT_TRUE(all_close(found.dv.values(), expected.dv, tolerance));
}

bool same_bits(const AttentionResults& left, const AttentionResults& right) {
  return left.o.bytes() == right.o.bytes() && left.lse.bytes() == right.lse.bytes() &&
         left.dq.bytes() == right.dq.bytes() && left.dk.bytes() == right.dk.bytes() &&
         left.dv.bytes() == right.dv.bytes();
}

std::vector<TokenSet> cut_tokens(std::int64_t seq, int parts, bool cyclic) {
  std::vector<TokenSet> sets(parts);
  for (int part = 0; part < parts; ++part) {
    sets[part] =
        cyclic ? TokenSet::cyclic(part, parts, seq) : TokenSet::range(even_part(seq, parts, part));
  }
  return sets;
}

class CpuAttention : public EachTarget {};
INSTANTIATE_TEST_SUITE_P(Targets, CpuAttention, EachTarget::targets(), EachTarget::name);

TEST_P(CpuAttention, MatchesTheReferenceUnderEveryMask) {
  for (const Mask& base : {Mask::causal(), Mask::full()}) {
    for (const Mask& mask : {base, base.with_window(1), base.with_window(70),
                             base.with_documents({5, 1, 130, 64, 63})}) {
      const AttentionCase test(workload_of(263, 1, 1, 12, 8, mask));
      expect_reference(test, test.uncut(), 3);
    }
  }
}

TEST_P(CpuAttention, TakesAnyHeadSize) {
  for (const auto& [dim, v_dim] :
       {std::pair{1, 1}, {7, 33}, {64, 64}, {80, 96}, {192, 128}, {1030, 3}}) {
    SCOPED_TRACE(dim);
    const AttentionCase test(workload_of(dim > 1000 ? 21 : 75, 1, 1, dim, v_dim));
    expect_reference(test, test.uncut());
  }
}

TEST_P(CpuAttention, RoundsOnlyWhatItWrites) {
  for (const DataType type : {DataType::kBf16, DataType::kFp16}) {
    const AttentionCase test(workload_of(140, 2, 1, 20, 17, Mask::causal(), type));
    expect_reference(test, test.uncut(), 2);
    expect_reference(test, test.uncut(), 2, type, 3 * rounding_error(type));
  }
}

TEST_P(CpuAttention, MatchesTheReferenceInRandomPieces) {
  std::mt19937 random(GetParam());
  const auto draw = [&](int low, int high) {
    return low + static_cast<int>(random() % (high - low + 1));
  };
  for (int trial = 0; trial < 30; ++trial) {
    SCOPED_TRACE(trial);
    const int seq = draw(1, trial % 3 == 0 ? 300 : 12), kv_heads = draw(1, 2),
              heads = kv_heads * draw(1, 3);
    Mask mask = draw(0, 1) == 0 ? Mask::causal() : Mask::full();
    if (draw(0, 2) == 0) mask = mask.with_window(draw(1, seq));
    if (const int first = draw(1, 2 * seq); first < seq)
      mask = mask.with_documents({first, seq - first});
    Workload workload =
        workload_of(seq, heads, kv_heads, draw(1, 20), draw(1, 20), mask, kTypes[draw(0, 2)]);
    workload.batch = draw(1, 2);
    const int head_cut = draw(0, heads);
    const Cuts cuts{cut_tokens(seq, draw(1, 4), draw(0, 1) == 0),
                    {{0, head_cut}, {head_cut, heads}}};
    expect_reference(AttentionCase(workload), cuts, draw(1, 4));
  }
}

TEST_P(CpuAttention, KeepsScoresOfMinus500AndPlus800Finite) {
  for (const bool high_first : {false, true}) {
    AttentionCase test(workload_of(200, 1, 1, 1, 5, Mask::full()));
    for (int token = 0; token < 200; ++token) {
      test.q.set(token, 1);
      test.k.set(token, test.k.at(token) + ((token < 100) == high_first ? 800.0F : -500.0F));
    }
    const reference::Results expected = test.by_reference();
    for (const int parts : {1, 2}) {
      const AttentionResults found =
          test.by_kernels({cut_tokens(200, parts, false), {{0, 1}}}, DataType::kFp32, 1);
      EXPECT_TRUE(all_close(found.o.values(), expected.o, kFp32Tolerance));
      EXPECT_TRUE(all_close(found.lse.values(), expected.lse, 1e-7));
      // fp32 holds a log-sum-exp of 800 to 3e-5, and dQ multiplies its errors by keys of 800.
      EXPECT_TRUE(all_close(found.dk.values(), expected.dk, 1e-4));
      EXPECT_TRUE(all_close(found.dv.values(), expected.dv, 1e-4));
      EXPECT_TRUE(all_close(found.dq.values(), expected.dq, 1e-2));
    }
  }
}

TEST_P(CpuAttention, GivesZerosAndMinusInfinityToAQueryThatSeesNoKey) {
  Array q({.rows = 2, .dim = 3}), kv({.rows = 1, .dim = 3});
  const Array o(q.view()), lse({.rows = 2});
  const RowRange key_rows[] = {{0, 0}, {0, 1}};
  const AttentionInputs inputs{
      q.randomise(1).view(), kv.randomise(2).view(), kv.view(), 1, 1, key_rows};
  auto scratch = poisoned_bytes(cpu::forward_scratch_bytes(inputs, 1));
  cpu::attend({inputs, o.view(), lse.view()}, scratch);
  EXPECT_TRUE(all_close(o.values(), {0, 0, 0, kv.at(0), kv.at(1), kv.at(2)}, 0));
  EXPECT_EQ(lse.at(0), -kInfinity);
}

TEST_P(CpuAttention, DoesNotHideANaNInItsInput) {
  AttentionCase test(workload_of(40, 1, 1, 4, 4));
  test.k.set(test.k.index(20, 0, 0), std::nanf(""));
  const AttentionResults found = test.by_kernels(test.uncut(), DataType::kFp32, 1);
  EXPECT_FALSE(std::isnan(found.o.at(found.o.index(19, 0, 0))));
  EXPECT_TRUE(std::isnan(found.o.at(found.o.index(20, 0, 0))));
}

TEST(CpuAttentionThreads, MatchesTheReferenceOverSeveralBlocks) {
  const AttentionCase test(workload_of(900, 2, 1, 128, 128));
  expect_reference(test, test.uncut(), 2);
}

TEST(CpuAttentionThreads, MatchesTheReferenceWhereBlocksReachDifferentChunks) {
  for (const Mask& mask :
       {Mask::full().with_window(200), Mask::causal().with_documents({64, 700, 1, 535})}) {
    const AttentionCase test(workload_of(1300, 2, 1, 8, 8, mask));
    for (const int threads : {1, 4}) expect_reference(test, test.uncut(), threads);
  }
}

TEST(CpuAttentionThreads, ConcurrentCallersGetTheSameBits) {
  for (const Mask& mask : {Mask::full(), Mask::causal().with_window(100)}) {
    const AttentionCase test(workload_of(700, 2, 1, 16, 16, mask));
    const auto run = [&] { return test.by_kernels(test.uncut(), DataType::kFp32, 5); };
    const AttentionResults first = run();
    std::vector<std::jthread> callers(6);
    for (std::jthread& caller : callers)
      caller = std::jthread([&] { EXPECT_TRUE(same_bits(run(), first)); });
  }
}

TEST(CpuScratch, GrowsAtMostLinearly) {
  const auto inputs = [](std::int64_t rows) {
    const TensorView view{.type = DataType::kBf16, .rows = rows, .heads = 8, .dim = 128};
    return AttentionInputs{view, view, view};
  };
  EXPECT_EQ(cpu::forward_scratch_bytes(inputs(1 << 24), 4),
            cpu::forward_scratch_bytes(inputs(1 << 20), 4));
  // A head's blocks are evened out, so these 4 hold 86 panels each where a full one holds 106.
  EXPECT_LT(cpu::forward_scratch_bytes(inputs(1 << 24), 4),
            1.25 * cpu::forward_scratch_bytes(inputs(1 << 14), 4));
  EXPECT_LT(cpu::backward_scratch_bytes(inputs(1 << 24), 64),
            1.01 * sizeof(float) * inputs(1 << 24).q.elements());
}

TEST(CpuScratch, TooLittleIsRefused) {
  const Array one({.rows = 1});
  const RowRange rows{0, 1};
  const AttentionInputs inputs{one.view(), one.view(), one.view(), 1, 1, &rows};
  auto scratch = poisoned_bytes(cpu::forward_scratch_bytes(inputs, 1) - 1);
  EXPECT_THROW(cpu::attend({inputs, one.view(), one.view()}, scratch), RunError);
}

}  // namespace
}  // namespace attn2d::kernel_tests
