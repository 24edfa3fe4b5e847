#pragma once

#include <cstdint>
#include <functional>
#include <span>

#include "attn2d/kernels/reference/reference.hpp"
#include "attn2d/runtime/device.hpp"

namespace attn2d {

/// A buffer at its address on the device.
struct PlacedBuffer {
  Buffer buffer;
  std::byte* data = nullptr;
};

/// Writes one row of an input, by its global position, so that no rank needs a whole tensor.
/// Several threads may call it at once.
using InputSource =
    std::function<void(Tensor tensor, reference::RowAddress address, std::span<float> row)>;

/// Uniform values of mean 0 and variance 1 that depend only on the seed and the position.
InputSource seeded_inputs(std::uint64_t seed);

/// Of the `row`-th run of `buffer.dim` elements in a buffer's memory.
reference::RowAddress address_of_row(const Buffer& buffer, std::int64_t row);

/// Fills a buffer on the device, rounding to its type.
void upload_input(Device& device, const PlacedBuffer& input, const InputSource& source);

}  // namespace attn2d
