#include "attn2d/runtime/execute/inputs.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/kernels/cpu/elements.hpp"

namespace attn2d {
namespace {

/// One step of SplitMix64 (Steele, Lea and Flood, 2014).
std::uint64_t next_random(std::uint64_t& state) {
  std::uint64_t bits = state += 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31);
}

}  // namespace

InputSource seeded_inputs(std::uint64_t seed) {
  return [seed](Tensor tensor, reference::RowAddress address, std::span<float> row) {
    std::uint64_t state = seed;
    for (const std::int64_t coordinate :
         {static_cast<std::int64_t>(tensor), address.token, std::int64_t{address.batch},
          std::int64_t{address.head}}) {
      state = next_random(state) ^ coordinate;
    }
    const float scale = std::sqrt(3.0F) / 0x1p31F;
    for (float& value : row) {
      value = scale * static_cast<float>(static_cast<std::int32_t>(next_random(state)));
    }
  };
}

reference::RowAddress address_of_row(const Buffer& buffer, std::int64_t row) {
  const std::int64_t sequence_row = row / buffer.heads.size();
  return {.token = buffer.tokens.at(sequence_row / buffer.batch),
          .batch = static_cast<int>(sequence_row % buffer.batch),
          .head = buffer.heads.begin + static_cast<int>(row % buffer.heads.size())};
}

void upload_input(Device& device, const PlacedBuffer& input, const InputSource& source) {
  constexpr std::int64_t kChunkBytes = std::int64_t{4} << 20;
  const Buffer& buffer = input.buffer;
  const std::int64_t row_bytes = std::int64_t{buffer.dim} * element_bytes(buffer.type);
  const std::int64_t rows = buffer.elements() / buffer.dim;
  const std::int64_t rows_per_chunk = std::min(rows, kChunkBytes / row_bytes);
  std::vector<std::byte> chunk(rows_per_chunk * row_bytes);
  std::vector<float> values(buffer.dim);

  for (std::int64_t first = 0; first < rows; first += rows_per_chunk) {
    const std::int64_t count = std::min(rows_per_chunk, rows - first);
    for (std::int64_t row = first; row < first + count; ++row) {
      source(buffer.tensor, address_of_row(buffer, row), values);
      cpu::from_floats(values.data(), buffer.dim, buffer.type, &chunk[(row - first) * row_bytes]);
    }
    device.upload(input.data + first * row_bytes, chunk.data(), count * row_bytes);
  }
}

}  // namespace attn2d
