#pragma once

#include <gtest/gtest.h>
#include <hwy/targets.h>

#include <cmath>
#include <limits>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/simd/primitives.hpp"

namespace attn2d::kernel_tests {

inline constexpr float kInfinity = std::numeric_limits<float>::infinity();
inline constexpr DataType kTypes[] = {DataType::kFp32, DataType::kBf16, DataType::kFp16};

/// The largest relative error of rounding to `type`.
constexpr double rounding_error(DataType type) {
  if (type == DataType::kFp32) return 0x1p-24;
  return type == DataType::kBf16 ? 0x1p-8 : 0x1p-11;
}

/// Bytes that read as NaN in every type.
inline std::vector<std::byte> poisoned_bytes(std::size_t count) {
  return std::vector<std::byte>(count, std::byte{0xFF});
}

/// A tensor that owns its memory, at first all NaN.
class Array {
 public:
  explicit Array(TensorView shape)
      : shape_(shape), bytes_(poisoned_bytes(shape.elements() * element_bytes(shape.type))) {}

  TensorView view() const {
    TensorView view = shape_;
    view.data = const_cast<std::byte*>(bytes_.data());
    return view;
  }
  const std::vector<std::byte>& bytes() const { return bytes_; }

  /// Of a row's first element. `head` is global.
  std::int64_t index(std::int64_t row, int batch, int head) const {
    return ((row * shape_.batch + batch) * shape_.heads + head - shape_.first_head) * shape_.dim;
  }
  float at(std::int64_t index) const {
    return cpu::load_element(bytes_.data(), shape_.type, index);
  }
  void set(std::int64_t index, float value) {
    cpu::store_element(bytes_.data(), shape_.type, index, value);
  }

  std::vector<float> values() const {
    std::vector<float> values(shape_.elements());
    cpu::to_floats(bytes_.data(), shape_.type, shape_.elements(), values.data());
    return values;
  }

  /// Uniform in [-2, 2].
  Array& randomise(unsigned seed) {
    std::vector<float> values(shape_.elements());
    for (float& value : values) {
      seed = seed * 1664525 + 1013904223;
      value = static_cast<float>(seed >> 8) * 0x1p-22F - 2;
    }
    cpu::from_floats(values.data(), shape_.elements(), shape_.type, bytes_.data());
    return *this;
  }

 private:
  TensorView shape_;
  std::vector<std::byte> bytes_;
};

/// Each value within tolerance x (1 + the expected magnitude). NaN is never close.
inline testing::AssertionResult all_close(const std::vector<float>& found,
                                          const std::vector<double>& expected, double tolerance) {
  if (found.size() != expected.size()) return testing::AssertionFailure() << "the sizes differ";
  for (std::size_t index = 0; index < found.size(); ++index) {
    const double value = found[index], truth = expected[index];
    if (std::isinf(truth) ? value == truth
                          : std::abs(value - truth) <= tolerance * (1 + std::abs(truth)))
      continue;
    return testing::AssertionFailure()
           << "element " << index << " is " << value << ", not " << truth;
  }
  return testing::AssertionSuccess();
}

/// Runs a test on each instruction set that this CPU has.
class EachTarget : public testing::TestWithParam<std::int64_t> {
 public:
  static auto targets() {
    std::vector<std::int64_t> targets;
    for (std::int64_t left = cpu::usable_targets(); left != 0; left &= left - 1)
      targets.push_back(left & -left);
    return testing::ValuesIn(targets);
  }
  static std::string name(const testing::TestParamInfo<std::int64_t>& info) {
    return hwy::TargetName(info.param);
  }

 protected:
  void SetUp() override {
    hwy::SetSupportedTargetsForTest(GetParam());
    ASSERT_EQ(cpu::instruction_set(),
              GetParam() == HWY_AVX3 ? "AVX-512" : hwy::TargetName(GetParam()));
  }
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }
};

}  // namespace attn2d::kernel_tests
