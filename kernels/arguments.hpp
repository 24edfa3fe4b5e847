#pragma once

#include <cstdint>

#include "attn2d/schedule/program/data_type.hpp"
#include "attn2d/schedule/tokens/tile.hpp"

// What the CPU and the CUDA kernels take. Every pointer is in the memory of the device that runs
// the kernel. Any view may have no rows or no heads.
namespace attn2d {

/// A dense [row][batch][head][dim] array. Log-sum-exp and delta are fp32 with dim 1.
struct TensorView {
  void* data = nullptr;
  DataType type = DataType::kFp32;
  std::int64_t rows = 0;
  int batch = 1;
  int first_head = 0;  ///< the global index of the first head held
  int heads = 1;
  int dim = 1;

  constexpr std::int64_t elements() const { return rows * batch * heads * dim; }
};

/// q, k and v share one type. Query head h reads kv head h / group_size, both global; k and v hold
/// exactly the kv heads that q reads, and q may start or end in the middle of a group.
struct AttentionInputs {
  TensorView q, k, v;
  int group_size = 1;
  float scale = 1;                     ///< positive
  const RowRange* key_rows = nullptr;  ///< visible_key_rows: one for each row of q
};

/// Overwrites o (of q's type or fp32) and lse. A row that sees no key gets zeros and -inf.
struct ForwardArguments {
  AttentionInputs inputs;
  TensorView o, lse;
};

/// Overwrites dq, dk and dv (each of q's type or fp32), with zeros where nothing is visible.
/// d_o has q's type. lse and delta are those of the whole sequence, not of these keys alone.
struct BackwardArguments {
  AttentionInputs inputs;
  const RowRange* query_rows = nullptr;  ///< visible_query_rows: one for each row of k
  TensorView d_o, lse, delta;
  TensorView dq, dk, dv;
};

/// delta = rowsum(d_o * o). o and d_o may differ in type.
struct RowDotArguments {
  TensorView o, d_o, delta;
};

/// Pairs row from_rows[i] with row to_rows[i] for i < count. A null list means row i.
struct RowPairs {
  std::int64_t count = 0;
  const std::int32_t* from_rows = nullptr;
  const std::int32_t* to_rows = nullptr;
};

/// For copy and accumulate: the paired rows, on the heads that both views hold, between any types.
struct MoveArguments {
  TensorView from, to;
  RowPairs rows;
};

/// Folds one partial result into another, on the paired rows and the common heads.
struct MergeArguments {
  TensorView from_o, from_lse, to_o, to_lse;
  RowPairs rows;
};

}  // namespace attn2d
