#include "attn2d/kernels/cpu/scratch.hpp"

#include <fmt/core.h>

#include "attn2d/support/errors.hpp"

namespace attn2d::cpu {

Scratch::Scratch(std::span<std::byte> memory, std::size_t needed_bytes) {
  if (memory.size() < needed_bytes) {
    throw RunError(fmt::format("a CPU kernel needs {} bytes of scratch memory but was given {}",
                               needed_bytes, memory.size()));
  }
  base_ = memory.data() + -reinterpret_cast<std::uintptr_t>(memory.data()) % kCacheLineBytes;
}

Matrix Scratch::take_matrix(int rows, int columns) {
  const std::int64_t stride = padded_columns(columns) | kColumnStep;
  return {take<float>(rows * stride), stride};
}

std::span<const std::byte> Scratch::taken_since(std::size_t start) const {
  if (base_ == nullptr) return {};
  return {base_ + start, base_ + used_bytes_};
}

std::size_t Scratch::needed_bytes() const { return used_bytes_ + kCacheLineBytes; }

void* Scratch::take_bytes(std::size_t bytes) {
  std::byte* const start = base_ == nullptr ? nullptr : base_ + used_bytes_;
  used_bytes_ += divide_up(bytes, kCacheLineBytes) * kCacheLineBytes;
  return start;
}

}  // namespace attn2d::cpu
