#pragma once

#include <cstdint>

#include "attn2d/kernels/arguments.hpp"

// How the CPU and the CUDA kernels find the vectors of a Combine.
namespace attn2d {

/// Of one head in one row of one sequence.
struct VectorIndex {
  int row = lowered::kNone;
  int batch = 0;
  int head = 0;

  constexpr bool exists() const { return row != lowered::kNone; }
};

/// A target's vector in the operand's own numbering, if the operand covers it.
constexpr VectorIndex own_index(const CombineArguments& combine, const lowered::Operand& operand,
                                VectorIndex in_target) {
  int row = in_target.row - static_cast<int>(operand.first_row);
  const int head = in_target.head - static_cast<int>(operand.first_head);
  if (row < 0 || head < 0 || head >= operand.heads) return {};
  if (const auto step = static_cast<int>(operand.row_step); step > 1) {
    if (row % step != 0) return {};
    row /= step;
  }
  if (row >= operand.rows) return {};
  if (operand.table != lowered::kNone) row = combine.tables[operand.table + row];
  return {row, in_target.batch, head};
}

constexpr DataType type_of(const CombineArguments& combine, const lowered::Operand& operand) {
  return operand.wide != 0 ? DataType::kFp32 : combine.narrow_type;
}

constexpr char* vector_at(const CombineArguments& combine, const lowered::Strided& array,
                          DataType type, VectorIndex own) {
  const std::int64_t offset = array.offset + own.row * array.row_stride +
                              own.batch * array.batch_stride + own.head * array.head_stride;
  return static_cast<char*>(combine.addresses[array.address]) + offset * element_bytes(type);
}

}  // namespace attn2d
