#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "attn2d/kernels/cpu/simd/primitives.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d::cpu {

constexpr int padded_columns(int columns) { return divide_up(columns, kColumnStep) * kColumnStep; }

/// Cuts a kernel's scratch memory into arrays that start on cache lines. Without memory it only
/// counts, so the code that lays a kernel's arrays out also tells their size.
class Scratch {
 public:
  Scratch() = default;
  /// Throws RunError if `memory` is smaller than `needed_bytes`.
  Scratch(std::span<std::byte> memory, std::size_t needed_bytes);

  template <typename Element>
  Element* take(std::int64_t count) {
    return static_cast<Element*>(take_bytes(count * sizeof(Element)));
  }
  /// Rows are an odd number of cache lines apart, so that a column spreads over all cache sets.
  Matrix take_matrix(int rows, int columns);
  Matrix take_panel(int rows) { return {take<float>(rows * kPanelWidth), kPanelWidth}; }

  /// The memory taken since used_bytes() returned `start`; none while only counting.
  std::span<const std::byte> taken_since(std::size_t start) const;
  std::size_t used_bytes() const { return used_bytes_; }

  /// What was taken, and room to align it.
  std::size_t needed_bytes() const;

 private:
  void* take_bytes(std::size_t bytes);

  std::byte* base_ = nullptr;
  std::size_t used_bytes_ = 0;
};

}  // namespace attn2d::cpu
