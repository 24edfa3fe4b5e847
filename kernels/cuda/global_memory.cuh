#pragma once

#include <algorithm>
#include <cstdint>

#include "attn2d/kernels/cuda/intrinsics.cuh"

namespace attn2d::cuda {

/// Neighbouring values that move in as few instructions as can be, of up to 16 bytes each.
template <typename Value, int kCount>
struct alignas(std::min<std::size_t>(sizeof(Value) * kCount, 16)) Packet {
  Value values[kCount];
};

/// The address of one head's vector in one row of a view. `head` is global.
ATTN2D_DEVICE char* vector_of(const TensorView& view, std::int64_t row, int batch, int head) {
  const std::int64_t index = row * view.row_stride + batch * view.batch_stride +
                             (head - view.first_head) * view.head_stride;
  return static_cast<char*>(view.data) + index * element_bytes(view.type);
}

/// The same, counting through the rows, then the sequences and then the heads.
ATTN2D_DEVICE char* vector_of(const TensorView& view, std::int64_t index) {
  const std::int64_t sequence_row = index / view.heads;
  return vector_of(view, sequence_row / view.batch, static_cast<int>(sequence_row % view.batch),
                   view.first_head + static_cast<int>(index % view.heads));
}

/// Elements [index, index + kCount) of a vector of any type.
template <int kCount>
ATTN2D_DEVICE Packet<float, kCount> load_floats(const char* vector, DataType type, int index) {
  if (type == DataType::kFp32) {
    return load_global<Packet<float, kCount>>(vector + index * sizeof(float));
  }
  const auto narrow = load_global<Packet<std::uint16_t, kCount>>(vector + index * kInputBytes);
  Packet<float, kCount> wide;
#pragma unroll
  for (int i = 0; i < kCount; ++i) {
    wide.values[i] = type == DataType::kBf16 ? widen<DataType::kBf16>(narrow.values[i])
                                             : widen<DataType::kFp16>(narrow.values[i]);
  }
  return wide;
}

template <int kCount>
ATTN2D_DEVICE void store_floats(char* vector, DataType type, int index,
                                const Packet<float, kCount>& wide) {
  if (type == DataType::kFp32) return store_global(vector + index * sizeof(float), wide);
  Packet<std::uint16_t, kCount> narrow;
#pragma unroll
  for (int i = 0; i < kCount; ++i) {
    narrow.values[i] = type == DataType::kBf16 ? pack_pair<DataType::kBf16>(wide.values[i], 0)
                                               : pack_pair<DataType::kFp16>(wide.values[i], 0);
  }
  store_global(vector + index * kInputBytes, narrow);
}

/// One head of one sequence: tokens x dim.
struct GlobalMatrix {
  char* data;
  std::int64_t row_bytes;  ///< from one row to the next
  int rows;
  int columns;
  DataType type;

  ATTN2D_DEVICE char* row(int index) const { return data + index * row_bytes; }

  /// Whether every row can be cut into aligned packets of `bytes`.
  ATTN2D_DEVICE bool is_aligned(int bytes) const {
    return (reinterpret_cast<std::uintptr_t>(data) | columns * element_bytes(type)) % bytes == 0;
  }
  /// The columns from `first` on; there may be none.
  ATTN2D_DEVICE GlobalMatrix from_column(int first) const {
    if (first >= columns) return {data, row_bytes, rows, 0, type};
    return {data + first * element_bytes(type), row_bytes, rows, columns - first, type};
  }
};

ATTN2D_DEVICE GlobalMatrix matrix_of(const TensorView& view, int batch, int head) {
  return {vector_of(view, 0, batch, head), view.row_stride * element_bytes(view.type),
          static_cast<int>(view.rows), view.dim, view.type};
}

}  // namespace attn2d::cuda
