#include "attn2d/kernels/cpu/rows.hpp"

#include <algorithm>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/scratch.hpp"

namespace attn2d::cpu {

namespace {

/// Visits rows in order, asking for each a little before, so that several are on their way at once.
template <typename Visit>
void for_each_row(const StridedRows& rows, const Visit& visit) {
  constexpr int kRowsAhead = 8;
  const int bytes = rows.width * element_bytes(rows.type);
  for (int row = -kRowsAhead; row < rows.count; ++row) {
    if (row + kRowsAhead < rows.count) {
      const std::byte* const start = rows.row(row + kRowsAhead);
      for (int at = 0; at < bytes; at += kCacheLineBytes) prefetch_line(start + at);
      prefetch_line(start + bytes - 1);
    }
    if (row >= 0) visit(row);
  }
}

}  // namespace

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
  for_each_row(from, [&](int row) {
    simd.widen(from.row(row), from.type, from.width, to.row(row));
    std::fill(to.row(row) + from.width, to.row(row) + padded_columns(from.width), 0.0F);
  });
}

void store_rows(Matrix from, const StridedRows& to) {
  const Primitives& simd = primitives();
  for_each_row(to, [&](int row) { simd.narrow(from.row(row), to.width, to.type, to.row(row)); });
}

void add_rows(Matrix from, const StridedRows& to) {
  const Primitives& simd = primitives();
  for_each_row(to, [&](int row) { simd.blend(from.row(row), 1, to.floats(row), 1, to.width); });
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
