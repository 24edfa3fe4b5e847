#pragma once

#include <concepts>

namespace attn2d {

constexpr auto divide_up(std::integral auto count, std::integral auto step) {
  return (count + step - 1) / step;
}

/// value mod size, from 0 to size - 1 also for a negative value.
constexpr int wrap(int value, int size) { return (value % size + size) % size; }

}  // namespace attn2d
