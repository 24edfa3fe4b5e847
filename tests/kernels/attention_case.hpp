#pragma once

#include <algorithm>

#include "attn2d/kernels/reference/reference.hpp"
#include "kernels/combination.hpp"
#include "kernels/fixtures.hpp"

namespace attn2d::kernel_tests {

inline Workload workload_of(std::int64_t seq, int heads, int kv_heads, int dim, int v_dim,
                            const Mask& mask = Mask::causal(), DataType type = DataType::kFp32) {
  return {.seq = seq,
          .heads = heads,
          .kv_heads = kv_heads,
          .head_dim = dim,
          .v_head_dim = v_dim,
          .type = type,
          .mask = mask};
}

struct AttentionResults {
  Array o, lse, dq, dk, dv;
};

/// How an attention is cut into kernel calls: each set of tokens meets each, on each range of
/// heads.
struct Cuts {
  std::vector<TokenSet> tokens;
  std::vector<HeadRange> heads;
};

/// Random inputs, and their attention by the reference and by the kernels.
class AttentionCase {
 public:
  explicit AttentionCase(const Workload& shape)
      : workload(shape),
        q(whole(Tensor::kQ, shape.type).randomise(1)),
        k(whole(Tensor::kK, shape.type).randomise(2)),
        v(whole(Tensor::kV, shape.type).randomise(3)),
        d_o(whole(Tensor::kDO, shape.type).randomise(4)) {}

  reference::Results by_reference() const {
    return reference::attend(workload,
                             [&](Tensor tensor, reference::RowAddress at, std::span<double> row) {
                               const Array& input = tensor == Tensor::kQ   ? q
                                                    : tensor == Tensor::kK ? k
                                                    : tensor == Tensor::kV ? v
                                                                           : d_o;
                               const std::int64_t first = input.index(at.token, at.batch, at.head);
                               for (std::size_t i = 0; i < row.size(); ++i)
                                 row[i] = input.at(first + i);
                             });
  }

  Cuts uncut() const { return {{TokenSet::range({0, workload.seq})}, {{0, workload.heads}}}; }

  /// Kernels write `partial_type`; their results are merged and summed in fp32.
  AttentionResults by_kernels(const Cuts& cuts, DataType partial_type, int threads) const {
    cpu::ThreadPool pool(threads);
    constexpr DataType kFp32 = DataType::kFp32;
    AttentionResults results{whole(Tensor::kO, kFp32), whole(Tensor::kLse, kFp32),
                             whole(Tensor::kDQ, kFp32), whole(Tensor::kDK, kFp32),
                             whole(Tensor::kDV, kFp32)};
    cpu::combine(Combination::fill(results.lse.view(), -kInfinity).arguments());
    for (const Array* gradient : {&results.dq, &results.dk, &results.dv})
      cpu::combine(Combination::fill(gradient->view(), 0).arguments());
    for_each_block(cuts, [&](const Block& block) { forward(block, partial_type, results, pool); });
    const Array delta = whole(Tensor::kDelta, kFp32);
    cpu::row_dot({results.o.view(), d_o.view(), delta.view()}, &pool);
    for_each_block(
        cuts, [&](const Block& block) { backward(block, partial_type, delta, results, pool); });
    return results;
  }

  Workload workload;
  Array q, k, v, d_o;

 private:
  /// One kernel call's inputs.
  struct Block {
    TokenSet queries, keys;
    std::vector<std::int32_t> query_positions, key_positions;
    std::vector<RowRange> key_rows;
    Array q, k, v;
  };

  Array whole(Tensor tensor, DataType type) const {
    const bool key_side = tensor == Tensor::kK || tensor == Tensor::kV || tensor == Tensor::kDK ||
                          tensor == Tensor::kDV;
    const bool scored = tensor == Tensor::kQ || tensor == Tensor::kK || tensor == Tensor::kDQ ||
                        tensor == Tensor::kDK;
    const int dim = scored ? workload.head_dim : workload.v_head_dim;
    return Array({.type = type,
                  .rows = workload.seq,
                  .batch = workload.batch,
                  .heads = key_side ? workload.kv_heads : workload.heads,
                  .dim = tensor == Tensor::kLse || tensor == Tensor::kDelta ? 1 : dim});
  }

  /// The rows and heads of `like`, with the given type and width.
  static Array shaped(const Array& like, DataType type, int dim) {
    const TensorView shape = like.view();
    return Array({nullptr, type, shape.rows, shape.batch, shape.first_head, shape.heads, dim});
  }

  static Array gathered(const Array& from, const std::vector<std::int32_t>& rows, HeadRange heads) {
    const TensorView all = from.view();
    Array part(
        {nullptr, all.type, std::ssize(rows), all.batch, heads.begin, heads.size(), all.dim});
    cpu::combine(Combination::gather(all, part.view(), rows).arguments());
    return part;
  }

  void for_each_block(const Cuts& cuts, const std::function<void(const Block&)>& visit) const {
    const int group = workload.group_size();
    for (const HeadRange heads : cuts.heads) {
      const HeadRange kv_heads{heads.begin / group, (heads.end + group - 1) / group};
      for (const TokenSet& queries : cuts.tokens) {
        for (const TokenSet& keys : cuts.tokens) {
          visit({queries, keys, queries.positions(), keys.positions(),
                 visible_key_rows(workload.mask, queries, keys),
                 gathered(q, queries.positions(), heads), gathered(k, keys.positions(), kv_heads),
                 gathered(v, keys.positions(), kv_heads)});
        }
      }
    }
  }

  AttentionInputs inputs_of(const Block& block) const {
    return {block.q.view(),
            block.k.view(),
            block.v.view(),
            workload.group_size(),
            1 / std::sqrt(static_cast<float>(workload.head_dim)),
            block.key_rows.data()};
  }

  void forward(const Block& block, DataType type, AttentionResults& results,
               cpu::ThreadPool& pool) const {
    const Array o = shaped(block.q, type, workload.v_head_dim),
                lse = shaped(block.q, DataType::kFp32, 1);
    const AttentionInputs inputs = inputs_of(block);
    auto scratch = poisoned_bytes(cpu::forward_scratch_bytes(inputs, pool.size()) + 1);
    cpu::attend({inputs, o.view(), lse.view()}, std::span(scratch).subspan(1), &pool);
    cpu::combine(Combination::fold({o.view(), lse.view()}, {results.o.view(), results.lse.view()},
                                   block.query_positions)
                     .arguments(),
                 &pool);
  }

  void backward(const Block& block, DataType type, const Array& delta, AttentionResults& results,
                cpu::ThreadPool& pool) const {
    const AttentionInputs inputs = inputs_of(block);
    const auto of_queries = [&](const Array& all) {
      return gathered(all, block.query_positions,
                      {inputs.q.first_head, inputs.q.first_head + inputs.q.heads});
    };
    const Array dq = shaped(block.q, type, inputs.q.dim), dk = shaped(block.k, type, inputs.k.dim),
                dv = shaped(block.v, type, inputs.v.dim);
    auto scratch = poisoned_bytes(cpu::backward_scratch_bytes(inputs, pool.size()));
    cpu::attend_backward(
        {inputs, visible_query_rows(workload.mask, block.queries, block.keys).data(),
         of_queries(d_o).view(), of_queries(results.lse).view(), of_queries(delta).view(),
         dq.view(), dk.view(), dv.view()},
        scratch, &pool);
    cpu::combine(
        Combination::fold({dq.view()}, {results.dq.view()}, block.query_positions).arguments(),
        &pool);
    cpu::combine(
        Combination::fold({dk.view()}, {results.dk.view()}, block.key_positions).arguments(),
        &pool);
    cpu::combine(
        Combination::fold({dv.view()}, {results.dv.view()}, block.key_positions).arguments(),
        &pool);
  }
};

}  // namespace attn2d::kernel_tests
