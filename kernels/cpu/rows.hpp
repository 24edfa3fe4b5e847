#pragma once

#include <cstddef>
#include <cstdint>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/kernels/cpu/simd/primitives.hpp"

// Moving rows between tensors and the fp32 tiles that the primitives work on.
namespace attn2d::cpu {

/// `count` rows of `width` elements, some way apart in a tensor.
struct StridedRows {
  std::byte* data = nullptr;
  DataType type = DataType::kFp32;
  std::int64_t stride_bytes = 0;
  int count = 0;
  int width = 0;

  std::byte* row(int index) const { return data + index * stride_bytes; }
  float* floats(int index) const { return reinterpret_cast<float*>(row(index)); }
};

/// One head of one sequence. `head` is global.
struct Head {
  int batch = 0;
  int head = 0;
};

/// Counts through the heads of all sequences, as they lie in a row.
inline Head head_at(const TensorView& view, std::int64_t index) {
  return {static_cast<int>(index / view.heads),
          view.first_head + static_cast<int>(index % view.heads)};
}

inline std::byte* address_of(const TensorView& view, std::int64_t row, Head head) {
  const std::int64_t index =
      (row * view.batch + head.batch) * view.heads + head.head - view.first_head;
  return static_cast<std::byte*>(view.data) + index * view.dim * element_bytes(view.type);
}

StridedRows rows_of(const TensorView& view, Head head, RowRange rows);

/// Also zeroes the columns that pad each row.
void load_rows(const StridedRows& from, Matrix to);
void store_rows(Matrix from, const StridedRows& to);
/// `to` is fp32.
void add_rows(Matrix from, const StridedRows& to);
/// Loads up to kPanelWidth rows into `staging`, and from there into the columns of `panel`.
void load_panel(const StridedRows& from, Matrix staging, Matrix panel);
void store_panel(Matrix panel, Matrix staging, const StridedRows& to);

}  // namespace attn2d::cpu
