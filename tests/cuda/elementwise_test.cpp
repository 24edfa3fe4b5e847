#include <gmock/gmock.h>

#include <array>
#include <cmath>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "cuda/emulated_gpu.hpp"

namespace attn2d {
namespace {

constexpr std::array kEveryType{DataType::kBf16, DataType::kFp16, DataType::kFp32};

/// Small whole numbers, which every type holds exactly.
TensorView counting(const TensorView& view) {
  std::vector<float> values(view.elements());
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = i % 101;
  return holding(view, values);
}

/// Rows 4 and 0 go to rows 1 and 2, on heads 2 and 3 of 1..3 and 2..5.
void expect_move(DataType from_type, DataType to_type, int dim, int skew, bool add) {
  EmulatedGpu gpu;
  const TensorView from = counting(gpu.tensor({nullptr, from_type, 5, 2, 1, 3, dim}, skew));
  const TensorView to = counting(gpu.tensor({nullptr, to_type, 3, 2, 2, 4, dim}));
  const std::vector<std::int32_t> from_rows{4, 0};
  const std::vector<std::int32_t> to_rows{1, 2};

  const std::vector<float> source = floats_of(from);
  std::vector<float> expected = floats_of(to);
  for (int pair = 0; pair < 2; ++pair) {
    for (int batch = 0; batch < 2; ++batch) {
      for (int i = 0; i < 2 * dim; ++i) {
        float& target = expected[(to_rows[pair] * 2 + batch) * 4 * dim + i];
        target = (add ? target : 0) + source[((from_rows[pair] * 2 + batch) * 3 + 1) * dim + i];
      }
    }
  }
  const MoveArguments move{from, to, {2, gpu.upload(from_rows), gpu.upload(to_rows)}};
  add ? cuda::accumulate(move, &gpu) : cuda::copy(move, &gpu);
  EXPECT_EQ(floats_of(to), expected) << name_of(from_type) << " to " << name_of(to_type);
}

TEST(CudaElementwise, MovesPairedRowsAndCommonHeadsBetweenAnyTypes) {
  for (const DataType from : kEveryType) {
    for (const DataType to : kEveryType) {
      for (const bool add : {false, true}) {
        expect_move(from, to, 72, 0, add);
        expect_move(from, to, 72, 1, add);
        expect_move(from, to, 5, 0, add);
      }
    }
  }
}

TEST(CudaElementwise, FillsExactlyItsTensor) {
  for (const DataType type : kEveryType) {
    for (const int dim : {1, 7, 200}) {
      EmulatedGpu gpu;
      const TensorView view = gpu.tensor({nullptr, type, 3, 1, 0, 2, dim});
      cuda::fill(view, -INFINITY, &gpu);
      EXPECT_THAT(floats_of(view), testing::Each(-INFINITY));
    }
  }
}

TEST(CudaElementwise, RowDotSumsVectorsLongerThanAWarp) {
  for (const int dim : {3, 45, 256}) {
    EmulatedGpu gpu;
    const TensorView o = counting(gpu.tensor({nullptr, DataType::kFp32, 3, 1, 4, 3, dim}));
    const TensorView d_o = counting(gpu.tensor({nullptr, DataType::kBf16, 3, 1, 4, 3, dim}));
    const TensorView delta = gpu.tensor({nullptr, DataType::kFp32, 3, 1, 4, 3, 1});
    cuda::row_dot({o, d_o, delta}, &gpu);

    const std::vector<float> values = floats_of(o);
    std::vector<float> expected(delta.elements());
    for (std::size_t i = 0; i < values.size(); ++i) expected[i / dim] += values[i] * values[i];
    EXPECT_EQ(floats_of(delta), expected);
  }
}

TEST(CudaElementwise, MergeWeighsByLogSumExpAndIgnoresEmptySides) {
  constexpr int kDim = 132;
  const auto vectors = [](const std::vector<float>& firsts) {
    std::vector<float> values;
    for (const float first : firsts) values.insert(values.end(), kDim, first);
    return values;
  };
  for (const int skew : {0, 1}) {
    EmulatedGpu gpu(skew);
    const auto o = [&](const std::vector<float>& rows) {
      return holding(gpu.tensor({nullptr, DataType::kFp32, 5, 1, 0, 1, kDim}, skew), vectors(rows));
    };
    const auto lse = [&](const std::vector<float>& rows) {
      return holding(gpu.tensor({nullptr, DataType::kFp32, 5}), rows);
    };
    const MergeArguments merge{
        o({8, NAN, 2, 0, 3}), lse({std::log(3.0F), -INFINITY, 7, -INFINITY, 800}),
        o({4, 1, NAN, 0, 9}), lse({0, 5, -INFINITY, -INFINITY, -500}), RowPairs{5}};
    cuda::merge(merge, &gpu);
    EXPECT_THAT(floats_of(merge.to_o),
                testing::Pointwise(testing::FloatEq(), vectors({7, 1, 2, 0, 3})));
    EXPECT_THAT(floats_of(merge.to_lse),
                testing::Pointwise(testing::FloatEq(),
                                   std::vector<float>{std::log(4.0F), 5, 7, -INFINITY, 800}));
  }
}

}  // namespace
}  // namespace attn2d
