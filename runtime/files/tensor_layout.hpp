#pragma once

#include <fmt/ranges.h>

#include <array>
#include <cstdint>
#include <string>

#include "attn2d/runtime/files/npy.hpp"

namespace attn2d {

enum TensorAxis : std::uint8_t { kBatchAxis, kSeqAxis, kHeadAxis, kDimAxis };
inline constexpr std::array kAxisNames = {"batch", "seq", "heads", "dim"};

/// The order of the axes in a tensor's file.
struct TensorLayout {
  const char* name;
  std::array<int, 4> places;  ///< by TensorAxis

  std::int64_t length(const Shape& shape, int axis) const { return shape[places[axis]]; }
  bool precedes(TensorAxis axis, TensorAxis other) const { return places[axis] < places[other]; }

  /// From the order of TensorAxis to the file's.
  template <typename Item>
  std::array<Item, 4> arrange(const std::array<Item, 4>& by_axis) const {
    std::array<Item, 4> arranged{};
    for (std::size_t axis = 0; axis < places.size(); ++axis) arranged[places[axis]] = by_axis[axis];
    return arranged;
  }

  /// As in "[batch, seq, heads, dim]".
  std::string axes() const { return fmt::format("[{}]", fmt::join(arrange(kAxisNames), ", ")); }
};

inline constexpr TensorLayout kBshd{"bshd", {0, 1, 2, 3}};  ///< FlashAttention's, and the default
inline constexpr TensorLayout kBhsd{"bhsd", {0, 2, 1, 3}};  ///< PyTorch's
inline constexpr TensorLayout kSbhd{"sbhd", {1, 0, 2, 3}};  ///< Megatron-LM's
inline constexpr std::array kTensorLayouts = {kBshd, kBhsd, kSbhd};

}  // namespace attn2d
