#pragma once

#include <array>
#include <cstdint>

#include "attn2d/schedule/lower/operand.hpp"
#include "attn2d/schedule/program/data_type.hpp"
#include "attn2d/schedule/tokens/tile.hpp"

// What the CPU and the CUDA kernels take. Every pointer is in the memory of the device that runs
// the kernel. Any view may have no rows or no heads.
namespace attn2d {

/// A [row][batch][head][dim] array. Log-sum-exp and delta are fp32 with dim 1.
struct TensorView {
  void* data = nullptr;
  DataType type = DataType::kFp32;
  std::int64_t rows = 0;
  int batch = 1;
  int first_head = 0;  ///< the global index of the first head held
  int heads = 1;
  int dim = 1;
  // In elements, and multiples of `dim`. Only the CUDA kernels take other strides than these.
  std::int64_t head_stride = dim;
  std::int64_t batch_stride = heads * head_stride;
  std::int64_t row_stride = batch * batch_stride;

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

/// One full or causal rectangle, for a library's kernel. The query heads are whole groups, and the
/// log-sum-exp lies as [batch][head][row]. The forward pass writes o and lse, and has no gradients.
struct DenseAttention {
  bool causal = false;
  float scale = 1;
  TensorView q, k, v, o, lse, d_o, dq, dk, dv;

  constexpr bool is_backward() const { return d_o.data != nullptr; }
};

/// As lowered::Delta. o and d_o may differ in type.
struct RowDotArguments {
  TensorView o, d_o, delta;
  bool makes_o = false;
};

/// As lowered::Combine. Where a source's log-sum-exp is -inf, its O may hold anything. If `dim` is
/// a multiple of 8, then so is the offset of every vector.
struct CombineArguments {
  const lowered::Operand* operands = nullptr;
  const std::int32_t* tables = nullptr;
  std::int64_t first_target = 0;
  std::int64_t targets = 1;
  std::int64_t most_vectors = 0;
  int batch = 1;
  int dim = 1;
  bool merges = false;
  float nothing = 0;
  DataType narrow_type = DataType::kBf16;  ///< of operands that are not wide
  std::array<void*, lowered::kMostAddresses> addresses{};
};

/// c = a b, for dense row-major a (m x k), b (k x n) and c (m x n). Only the probe runs it.
struct GemmArguments {
  const void* a = nullptr;
  const void* b = nullptr;
  void* c = nullptr;
  DataType type = DataType::kFp32;
  int m = 1, n = 1, k = 1;
};

}  // namespace attn2d
