#include <map>

#include "kernels/attention_case.hpp"

namespace attn2d::kernel_tests {
namespace {

/// Dense fp64 tensors for the reference to read.
struct ExactInputs {
  explicit ExactInputs(const Workload& shape) : workload(shape) {
    std::mt19937 random(7);
    for (const Tensor tensor : {Tensor::kQ, Tensor::kK, Tensor::kV, Tensor::kDO}) {
      const bool scored = tensor == Tensor::kQ || tensor == Tensor::kK;
      values[tensor].resize(shape.seq * shape.batch * heads_of(tensor) *
                            (scored ? shape.head_dim : shape.v_head_dim));
      for (double& value : values[tensor]) value = std::normal_distribution<>()(random);
    }
  }

  int heads_of(Tensor tensor) const {
    return tensor == Tensor::kK || tensor == Tensor::kV ? workload.kv_heads : workload.heads;
  }

  reference::RowReader reader() const {
    return [this](Tensor tensor, reference::RowAddress at, std::span<double> row) {
      const std::int64_t index =
          (at.token * workload.batch + at.batch) * heads_of(tensor) + at.head;
      std::copy_n(&values.at(tensor).at(index * row.size()), row.size(), row.begin());
    };
  }

  reference::Results attend() const { return reference::attend(workload, reader()); }

  /// The function whose gradient with respect to O is dO.
  double loss() const {
    const std::vector<double> o = attend().o;
    return std::inner_product(o.begin(), o.end(), values.at(Tensor::kDO).begin(), 0.0);
  }

  Workload workload;
  std::map<Tensor, std::vector<double>> values;
};

TEST(Reference, GradientsMatchFiniteDifferences) {
  constexpr double kStep = 1e-5;
  for (const Mask& mask : {Mask::causal(), Mask::full().with_window(3).with_documents({4, 2})}) {
    Workload workload = workload_of(6, 4, 2, 3, 2, mask);
    workload.batch = 2;
    ExactInputs inputs(workload);
    const reference::Results results = inputs.attend();
    inputs.workload.training = false;
    for (const auto& [tensor, gradient] :
         {std::pair{Tensor::kQ, results.dq}, {Tensor::kK, results.dk}, {Tensor::kV, results.dv}}) {
      ASSERT_EQ(gradient.size(), inputs.values[tensor].size());
      for (std::size_t index = 0; index < gradient.size(); ++index) {
        double& value = inputs.values[tensor][index];
        value += kStep;
        const double above = inputs.loss();
        value -= 2 * kStep;
        EXPECT_NEAR(gradient[index], (above - inputs.loss()) / (2 * kStep), 1e-7);
        value += kStep;
      }
    }
  }
}

/// Compares one head of two-wide Q and K and one-wide V with a dense softmax.
void expect_dense_softmax(const Mask& mask, int seq, const std::function<bool(int, int)>& visible) {
  ExactInputs inputs(workload_of(seq, 1, 1, 2, 1, mask));
  const reference::Results results = inputs.attend();
  const auto &q = inputs.values[Tensor::kQ], &k = inputs.values[Tensor::kK],
             &v = inputs.values[Tensor::kV];
  for (int i = 0; i < seq; ++i) {
    double sum = 0, weighted = 0;
    for (int j = 0; j < seq; ++j) {
      if (!visible(i, j)) continue;
      const double weight =
          std::exp((q[2 * i] * k[2 * j] + q[2 * i + 1] * k[2 * j + 1]) / std::sqrt(2.0));
      sum += weight;
      weighted += weight * v[j];
    }
    EXPECT_NEAR(results.o[i], weighted / sum, 1e-12);
    EXPECT_NEAR(results.lse[i], std::log(sum), 1e-12);
  }
}

TEST(Reference, MasksMatchADensePredicate) {
  const auto document_of = [](int token) { return (token >= 5) + (token >= 6) + (token >= 46); };
  for (const bool causal : {false, true}) {
    for (const int window : {0, 1, 8, 100}) {
      for (const bool packed : {false, true}) {
        const Mask plain = (causal ? Mask::causal() : Mask::full()).with_window(window);
        expect_dense_softmax(
            packed ? plain.with_documents({5, 1, 40, 24}) : plain, 70, [&](int i, int j) {
              return (!causal || j <= i) && (window == 0 || std::abs(i - j) < window) &&
                     (!packed || document_of(i) == document_of(j));
            });
      }
    }
  }
}

TEST(Reference, ASampleEqualsItsRowsOfTheWhole) {
  Workload workload = workload_of(90, 4, 2, 3, 2, Mask::causal().with_window(40));
  workload.batch = 2;
  ExactInputs inputs(workload);
  const reference::Results whole = inputs.attend();
  inputs.values[Tensor::kO] = whole.o;
  inputs.values[Tensor::kLse] = whole.lse;
  const reference::Sample sample{.tokens = {89, 0, 41}, .batch = 1, .kv_head = 1};
  const reference::Results part = reference::attend_sample(workload, inputs.reader(), sample);
  using Results = reference::Results;
  for (const auto result : {&Results::o, &Results::lse, &Results::dq, &Results::dk, &Results::dv}) {
    // The last sequence's last kv head is the last quarter of each token's elements.
    const std::size_t width = (whole.*result).size() / workload.seq / 4;
    ASSERT_EQ((part.*result).size(), sample.tokens.size() * width);
    for (std::size_t i = 0; i < (part.*result).size(); ++i) {
      EXPECT_NEAR((part.*result)[i],
                  (whole.*result)[(4 * sample.tokens[i / width] + 3) * width + i % width], 1e-12);
    }
  }
}

TEST(Reference, SamplesALongSequence) {
  // With equal scores and V = the position, causal query i averages 0..i.
  Workload workload = workload_of(1 << 18, 1, 1, 1, 1);
  workload.training = false;
  const auto read = [](Tensor tensor, reference::RowAddress at, std::span<double> row) {
    row[0] = tensor == Tensor::kV ? static_cast<double>(at.token) : 0;
  };
  const reference::Results results =
      reference::attend_sample(workload, read, {.tokens = {200'000}});
  EXPECT_NEAR(results.o.at(0), 100'000, 1e-6);
  EXPECT_NEAR(results.lse.at(0), std::log(200'001), 1e-9);
  EXPECT_TRUE(results.dq.empty());
}

}  // namespace
}  // namespace attn2d::kernel_tests
