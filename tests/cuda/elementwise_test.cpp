#include <gmock/gmock.h>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "cuda/emulated_gpu.hpp"
#include "kernels/combination.hpp"

namespace attn2d {
namespace {

/// Small whole numbers, which every type holds exactly.
TensorView counting(const TensorView& view) {
  std::vector<float> values(view.elements());
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = i % 101;
  return holding(view, values);
}

TEST(CudaElementwise, RandomCombinesMatchTheirDefinition) {
  for (int seed = 0; seed < 200 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    EmulatedGpu gpu(seed);
    kernel_tests::RandomCombine(seed, [&](TensorView shape) {
      return gpu.tensor(shape);
    }).expect_right([&](const CombineArguments& arguments) { cuda::combine(arguments, &gpu); });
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

TEST(CudaElementwise, AnOThatIsMadeGivesItsDelta) {
  EmulatedGpu gpu;
  const TensorView o = gpu.tensor({nullptr, DataType::kBf16, 3, 1, 0, 1, 2});
  const TensorView d_o = holding(gpu.tensor(o), {3, 4, 0, 0, -1, 0});
  const TensorView delta = holding(gpu.tensor({nullptr, DataType::kFp32, 3}), {50, 0, 7});
  cuda::row_dot({o, d_o, delta, true}, &gpu);
  EXPECT_THAT(floats_of(o), testing::ElementsAre(6, 8, 0, 0, -7, 0));
}

}  // namespace
}  // namespace attn2d
