#pragma once

#include <initializer_list>

#include "attn2d/schedule/program/buffer.hpp"

namespace attn2d {

/// Tensors of one shard that an algorithm handles together, as the paper's {K, V}.
class Block {
 public:
  Block() = default;
  Block(const Shard& shard, Buffers buffers, int group_size);

  const Shard& shard() const { return shard_; }
  const TokenSet& tokens() const { return shard_.tokens; }
  const Buffers& buffers() const { return buffers_; }
  const Buffer& operator[](Tensor tensor) const;
  /// A buffer that does not exist, if the block lacks the tensor.
  Buffer find(Tensor tensor) const;

  /// Those of these tensors that it has.
  Block only(std::initializer_list<Tensor> tensors) const;
  /// The same slots with other contents.
  Block holding(const Shard& shard) const;
  Block holding(const TokenSet& tokens) const { return holding({tokens, shard_.heads}); }
  /// The tensors of both, which are of one shard.
  Block operator+(const Block& other) const;

 private:
  Shard shard_;
  Buffers buffers_;
  int group_size_ = 1;
};

/// Two blocks that take turns, so that one travels while the other is worked on.
struct DoubleBuffer {
  Block even, odd;

  /// `contents` is a shard, or tokens alone.
  template <typename Contents>
  Block at(int step, const Contents& contents) const {
    return (step % 2 == 0 ? even : odd).holding(contents);
  }
};

}  // namespace attn2d
