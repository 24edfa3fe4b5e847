#include "attn2d/kernels/cpu/rows.hpp"

#include <algorithm>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/scratch.hpp"

namespace attn2d::cpu {

void to_floats(const void* from, DataType type, std::int64_t count, float* to) {
  primitives().widen(from, type, count, to);
}

void from_floats(const float* from, std::int64_t count, DataType type, void* to) {
  primitives().narrow(from, count, type, to);
}

StridedRows rows_of(const TensorView& view, Head head, RowRange rows) {
  return {
      .data = address_of(view, rows.begin, head),
      .type = view.type,
      .stride_bytes = std::int64_t{view.batch} * view.heads * view.dim * element_bytes(view.type),
      .count = rows.end - rows.begin,
      .width = view.dim};
}

void load_rows(const StridedRows& from, Matrix to) {
  const Primitives& simd = primitives();
  for (int row = 0; row < from.count; ++row) {
    simd.widen(from.row(row), from.type, from.width, to.row(row));
    std::fill(to.row(row) + from.width, to.row(row) + padded_columns(from.width), 0.0F);
  }
}

void store_rows(Matrix from, const StridedRows& to) {
  const Primitives& simd = primitives();
  for (int row = 0; row < to.count; ++row)
    simd.narrow(from.row(row), to.width, to.type, to.row(row));
}

void load_panel(const StridedRows& from, Matrix staging, Matrix panel) {
  const int columns = padded_columns(from.count);
  load_rows(from, staging);
  std::fill(staging.row(from.count), staging.row(columns), 0.0F);
  primitives().transpose(staging, columns, from.width, panel);
}

void store_panel(Matrix panel, Matrix staging, const StridedRows& to) {
  primitives().transpose(panel, to.width, to.count, staging);
  store_rows(staging, to);
}

}  // namespace attn2d::cpu
