#include <deque>

#include "kernels/combination.hpp"
#include "kernels/fixtures.hpp"

namespace attn2d::kernel_tests {
namespace {

class CpuElements : public EachTarget {};
INSTANTIATE_TEST_SUITE_P(Targets, CpuElements, EachTarget::targets(), EachTarget::name);

/// A non-negative 16-bit float from its definition. Infinity reads as the next power of two.
double decoded(int bits, DataType type) {
  const int fraction_bits = type == DataType::kBf16 ? 7 : 10,
            bias = type == DataType::kBf16 ? 127 : 15;
  const int exponent = bits >> fraction_bits, fraction = bits % (1 << fraction_bits);
  const int significand = exponent == 0 ? fraction : fraction + (1 << fraction_bits);
  return std::ldexp(significand, std::max(exponent, 1) - bias - fraction_bits);
}

int infinity_bits(DataType type) { return type == DataType::kBf16 ? 0x7F80 : 0x7C00; }

TEST_P(CpuElements, WidensEveryValueExactly) {
  std::vector<std::uint16_t> halves(1 << 16);
  std::iota(halves.begin(), halves.end(), 0);
  for (const DataType type : {DataType::kBf16, DataType::kFp16}) {
    std::vector<float> floats(halves.size());
    cpu::to_floats(halves.data(), type, std::ssize(halves), floats.data());
    for (int bits = 0; bits < 1 << 16; ++bits) {
      const int magnitude = bits & 0x7FFF;
      if (magnitude > infinity_bits(type)) {
        ASSERT_TRUE(std::isnan(floats[bits])) << bits;
        continue;
      }
      ASSERT_EQ(std::abs(floats[bits]),
                magnitude == infinity_bits(type) ? kInfinity : decoded(magnitude, type));
      ASSERT_EQ(std::signbit(floats[bits]), bits != magnitude);
    }
  }
}

TEST_P(CpuElements, NarrowsToNearestWithTiesToEven) {
  for (const DataType type : {DataType::kBf16, DataType::kFp16}) {
    std::vector<float> floats;
    std::vector<std::uint16_t> expected;
    for (int bits = 0; bits < infinity_bits(type); ++bits) {
      const auto tie = static_cast<float>((decoded(bits, type) + decoded(bits + 1, type)) / 2);
      floats.insert(floats.end(),
                    {std::nextafter(tie, 0.0F), std::nextafter(tie, kInfinity), tie, -tie});
      const int even = bits + bits % 2;
      for (const int result : {bits, bits + 1, even, even | 0x8000}) expected.push_back(result);
    }
    std::vector<std::uint16_t> found(floats.size());
    cpu::from_floats(floats.data(), std::ssize(floats), type, found.data());
    EXPECT_EQ(found, expected);
    EXPECT_EQ(cpu::rounded_to(type, -kInfinity), -kInfinity);
    EXPECT_EQ(cpu::rounded_to(type, std::numeric_limits<float>::max()), kInfinity);
    EXPECT_TRUE(std::isnan(cpu::rounded_to(type, std::nanf(""))));
  }
}

TEST_P(CpuElements, RandomCombinesMatchTheirDefinition) {
  for (int seed = 0; seed < 200 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    std::deque<Array> arrays;
    RandomCombine(seed, [&](TensorView shape) {
      return arrays.emplace_back(shape).view();
    }).expect_right([](const CombineArguments& arguments) { cpu::combine(arguments); });
  }
}

TEST_P(CpuElements, AnOThatIsMadeGivesItsDelta) {
  Array o({.rows = 3, .dim = 2}), d_o(o.view()), delta({.rows = 3});
  for (int i = 0; i < 6; ++i) d_o.set(i, std::array{3, 4, 0, 0, -1, 0}[i]);
  for (int i = 0; i < 3; ++i) delta.set(i, std::array{50, 0, 7}[i]);
  cpu::row_dot({o.view(), d_o.view(), delta.view(), true});
  EXPECT_TRUE(all_close(o.values(), {6, 8, 0, 0, -7, 0}, 0));
}

TEST_P(CpuElements, ThreadsCoverALargeTensor) {
  cpu::ThreadPool pool(3);
  const Array o({.type = DataType::kFp16, .rows = 131, .heads = 2, .dim = 601});
  const Array d_o({.type = DataType::kBf16, .rows = 131, .heads = 2, .dim = 601}),
      delta({.rows = 131, .heads = 2});
  cpu::combine(Combination::fill(o.view(), 0.5F).arguments(), &pool);
  cpu::combine(Combination::fill(d_o.view(), 6).arguments(), &pool);
  cpu::row_dot({o.view(), d_o.view(), delta.view()}, &pool);
  EXPECT_EQ(delta.values(), std::vector<float>(262, 3 * 601));
}

TEST_P(CpuElements, GemmMatchesThreeLoops) {
  cpu::ThreadPool pool(2);
  for (const DataType type : kTypes) {
    for (const auto& [m, n, k] : {std::tuple{301, 19, 9}, {5, 270, 7}, {11, 21, 403}, {3, 2, 0}}) {
      Array a({.type = type, .rows = m, .dim = k}), b({.type = type, .rows = k, .dim = n});
      const Array c({.type = type, .rows = m, .dim = n});
      const std::vector<float> left = a.randomise(1).values(), right = b.randomise(2).values();
      std::vector<double> expected(m * n);
      for (int at = 0; at < m * n; ++at) {
        for (int i = 0; i < k; ++i)
          expected[at] += double{left[at / n * k + i]} * right[i * n + at % n];
      }
      const GemmArguments arguments{a.view().data, b.view().data, c.view().data, type, m, n, k};
      auto scratch = poisoned_bytes(cpu::gemm_scratch_bytes(pool.size()));
      cpu::gemm(arguments, scratch, &pool);
      EXPECT_TRUE(all_close(c.values(), expected, 2e-5 + rounding_error(type)));
    }
  }
}

}  // namespace
}  // namespace attn2d::kernel_tests
