#pragma once

#include <concepts>

namespace attn2d {

constexpr auto divide_up(std::integral auto count, std::integral auto step) {
  return (count + step - 1) / step;
}

}  // namespace attn2d
