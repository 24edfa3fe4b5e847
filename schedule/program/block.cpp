#include "attn2d/schedule/program/block.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace attn2d {

Block::Block(const Shard& shard, Buffers buffers, int group_size)
    : shard_(shard), buffers_(std::move(buffers)), group_size_(group_size) {
  const HeadRange kv_heads = kv_heads_read_by(shard.heads, group_size);
  for (Buffer& buffer : buffers_) {
    buffer.tokens = shard.tokens;
    buffer.heads = is_key_side(buffer.tensor) ? kv_heads : shard.heads;
  }
}

const Buffer& Block::operator[](Tensor tensor) const {
  for (const Buffer& buffer : buffers_) {
    if (buffer.tensor == tensor) return buffer;
  }
  throw std::logic_error(std::string("the block holds no ") + name_of(tensor));
}

Buffer Block::find(Tensor tensor) const {
  const auto found = std::ranges::find(buffers_, tensor, &Buffer::tensor);
  return found == buffers_.end() ? Buffer{.tensor = tensor} : *found;
}

Block Block::only(std::initializer_list<Tensor> tensors) const {
  Buffers chosen;
  chosen.reserve(tensors.size());
  for (const Tensor tensor : tensors) {
    if (Buffer buffer = find(tensor); buffer.exists()) chosen.push_back(std::move(buffer));
  }
  return {shard_, std::move(chosen), group_size_};
}

Block Block::holding(const Shard& shard) const { return {shard, buffers_, group_size_}; }

Block Block::operator+(const Block& other) const {
  Block both = *this;
  both.buffers_.insert(both.buffers_.end(), other.buffers_.begin(), other.buffers_.end());
  return both;
}

}  // namespace attn2d
