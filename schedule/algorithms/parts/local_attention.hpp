#pragma once

#include "attn2d/schedule/builder.hpp"

namespace attn2d {

/// Attention on one rank that holds all the keys: one kernel for each pass.
class LocalAttention {
 public:
  explicit LocalAttention(ProgramBuilder& builder) : builder_(builder) {}

  Block forward(const Block& q, const Block& kv) {
    kv_ = kv;
    Block result =
        builder_.allocate({Tensor::kO, Tensor::kLse}, q.shard(), builder_.workload().type);
    builder_.attend(q, kv, result);
    return result;
  }

  Block backward(const Block& queries) {
    const Block dq = builder_.allocate({Tensor::kDQ}, queries.shard(), builder_.workload().type);
    const Block dkv =
        builder_.allocate({Tensor::kDK, Tensor::kDV}, kv_.shard(), builder_.partial_type());
    builder_.attend_backward(queries, kv_, dq, dkv);
    return dq + dkv;
  }

 private:
  ProgramBuilder& builder_;
  Block kv_;
};

}  // namespace attn2d
