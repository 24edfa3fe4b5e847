#include "cuda/sharded_attention.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <random>

#include "attn2d/kernels/cuda/kernels.hpp"
#include "attn2d/kernels/reference/reference.hpp"
#include "kernels/combination.hpp"

namespace attn2d {
namespace {

using kernel_tests::Combination;

int dim_of_tensor(Tensor tensor, const Workload& workload) {
  if (tensor == Tensor::kLse || tensor == Tensor::kDelta) return 1;
  const bool value_sized = tensor == Tensor::kV || tensor == Tensor::kO || tensor == Tensor::kDO ||
                           tensor == Tensor::kDV;
  return value_sized ? workload.v_head_dim : workload.head_dim;
}

/// The largest error, against the largest expected magnitude or 1. NaN if any value is.
double scaled_error(const std::vector<float>& found, const std::vector<double>& expected) {
  double error = 0;
  double magnitude = 1;
  for (std::size_t i = 0; i < expected.size(); ++i) {
    if (std::isnan(found[i])) return NAN;
    error = std::max(error, std::abs(found[i] - expected[i]));
    magnitude = std::max(magnitude, std::abs(expected[i]));
  }
  return error / magnitude;
}

}  // namespace

ShardedAttention::ShardedAttention(Workload workload, std::uint64_t seed)
    : workload_(std::move(workload)),
      everything_{TokenSet::range({0, workload_.seq}), {0, workload_.heads}},
      gpu_(seed) {
  std::mt19937_64 random(seed);
  std::normal_distribution<float> normal;
  for (const Tensor input : {Tensor::kQ, Tensor::kK, Tensor::kV, Tensor::kDO}) {
    const TensorView view = make(input, everything_, workload_.type);
    std::vector<float> values(view.elements());
    for (float& value : values) value = normal(random);
    whole_[input] = holding(view, values);
  }
  for (const Tensor result :
       {Tensor::kO, Tensor::kLse, Tensor::kDelta, Tensor::kDQ, Tensor::kDK, Tensor::kDV}) {
    whole_[result] = make(result, everything_, DataType::kFp32);
  }
}

TensorView ShardedAttention::make(Tensor tensor, const Shard& shard, DataType type) {
  const HeadRange heads = is_key_side(tensor) ? workload_.kv_heads_of(shard.heads) : shard.heads;
  return gpu_.tensor({nullptr, type, shard.tokens.size(), workload_.batch, heads.begin,
                      heads.size(), dim_of_tensor(tensor, workload_)});
}

TensorView ShardedAttention::packed(Tensor tensor, const Shard& shard) {
  const TensorView part = make(tensor, shard, whole_[tensor].type);
  cuda::combine(Combination::gather(whole_[tensor], part, shard.tokens.positions()).arguments(),
                &gpu_);
  return part;
}

void ShardedAttention::add_to_whole(Tensor tensor, const TensorView& part, const TokenSet& tokens) {
  cuda::combine(Combination::fold({part}, {whole_[tensor]}, tokens.positions()).arguments(), &gpu_);
}

AttentionInputs ShardedAttention::inputs_of(const Shard& queries, const Shard& keys) {
  return {packed(Tensor::kQ, queries),
          packed(Tensor::kK, keys),
          packed(Tensor::kV, keys),
          workload_.group_size(),
          1 / std::sqrt(static_cast<float>(workload_.head_dim)),
          gpu_.upload(visible_key_rows(workload_.mask, queries.tokens, keys.tokens))};
}

void ShardedAttention::forward_block(const Shard& queries, const Shard& keys,
                                     DataType partial_type) {
  const ForwardArguments block{inputs_of(queries, keys), make(Tensor::kO, queries, partial_type),
                               make(Tensor::kLse, queries, DataType::kFp32)};
  cuda::attend(block, &gpu_);
  cuda::combine(Combination::fold({block.o, block.lse}, {whole_[Tensor::kO], whole_[Tensor::kLse]},
                                  queries.tokens.positions())
                    .arguments(),
                &gpu_);
}

void ShardedAttention::backward_block(const Shard& queries, const Shard& keys,
                                      DataType partial_type) {
  const BackwardArguments block{
      inputs_of(queries, keys),
      gpu_.upload(visible_query_rows(workload_.mask, queries.tokens, keys.tokens)),
      packed(Tensor::kDO, queries),
      packed(Tensor::kLse, queries),
      packed(Tensor::kDelta, queries),
      make(Tensor::kDQ, queries, partial_type),
      make(Tensor::kDK, keys, partial_type),
      make(Tensor::kDV, keys, partial_type)};
  cuda::attend_backward(block, &gpu_);
  add_to_whole(Tensor::kDQ, block.dq, queries.tokens);
  add_to_whole(Tensor::kDK, block.dk, keys.tokens);
  add_to_whole(Tensor::kDV, block.dv, keys.tokens);
}

void ShardedAttention::run(const std::vector<Shard>& queries, const std::vector<TokenSet>& keys,
                           DataType partial_type) {
  cuda::combine(Combination::fill(whole_[Tensor::kLse], -INFINITY).arguments(), &gpu_);
  for (const Tensor sum : {Tensor::kDQ, Tensor::kDK, Tensor::kDV})
    cuda::combine(Combination::fill(whole_[sum], 0).arguments(), &gpu_);
  for (const Shard& shard : queries) {
    for (const TokenSet& tokens : keys) forward_block(shard, {tokens, shard.heads}, partial_type);
  }
  cuda::row_dot({whole_[Tensor::kO], whole_[Tensor::kDO], whole_[Tensor::kDelta]}, &gpu_);
  for (const Shard& shard : queries) {
    for (const TokenSet& tokens : keys) backward_block(shard, {tokens, shard.heads}, partial_type);
  }
}

void ShardedAttention::run() { run({everything_}, {everything_.tokens}, workload_.type); }

void ShardedAttention::expect_reference_results() const {
  const reference::Results expected = reference::attend(
      workload_, [&](Tensor tensor, reference::RowAddress at, std::span<double> row) {
        const TensorView& view = whole_.at(tensor);
        const std::int64_t first =
            ((at.token * view.batch + at.batch) * view.heads + at.head) * view.dim;
        for (int i = 0; i < view.dim; ++i) {
          row[i] = cpu::load_element(view.data, view.type, first + i);
        }
      });
  // Weights and results are each rounded once to the type, and gradients inherit the error of O.
  const double unit_roundoff = workload_.type == DataType::kBf16 ? 0x1p-8 : 0x1p-11;
  const auto error_of = [&](Tensor tensor, const std::vector<double>& values) {
    return scaled_error(floats_of(whole_.at(tensor)), values);
  };
  EXPECT_LE(error_of(Tensor::kLse, expected.lse), 2e-6);
  EXPECT_LE(error_of(Tensor::kO, expected.o), 2 * unit_roundoff);
  EXPECT_LE(error_of(Tensor::kDQ, expected.dq), 3 * unit_roundoff);
  EXPECT_LE(error_of(Tensor::kDK, expected.dk), 3 * unit_roundoff);
  EXPECT_LE(error_of(Tensor::kDV, expected.dv), 3 * unit_roundoff);
}

}  // namespace attn2d
