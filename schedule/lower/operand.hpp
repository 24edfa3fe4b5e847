#pragma once

#include <cstdint>

// What the kernels that combine partial results read from a device's memory. Every field is 64
// bits wide, since Triton reads them by index.
namespace attn2d::lowered {

inline constexpr int kNone = -1;
/// A Combine uses at most so many allocations, whose addresses are its kernel's arguments.
inline constexpr int kMostAddresses = 32;

/// Where the vector of one row, sequence and head starts, in elements.
struct Strided {
  std::int64_t address = kNone;  ///< an index into its step's `uses`
  std::int64_t offset = 0;
  std::int64_t row_stride = 0;
  std::int64_t batch_stride = 0;
  std::int64_t head_stride = 0;
};

/// A target, or one of its sources. A target's rows and heads are numbered from 0, and a source
/// covers some of them.
struct Operand {
  Strided data;           ///< a sink has none, as its value is 0
  Strided lse;            ///< of a merge; always wide
  std::int64_t wide = 0;  ///< whether `data` is fp32, and not of the inputs' type
  /// It covers the rows first_row + i * row_step, for i < rows.
  std::int64_t first_row = 0;
  std::int64_t row_step = 1;
  std::int64_t rows = 0;
  /// Its own row is i, or else tables[table + i], where kNone means that it does not cover it.
  std::int64_t table = kNone;
  std::int64_t first_head = 0;
  std::int64_t heads = 0;
  /// A target's sources are the operands [first_source, end_source).
  std::int64_t first_source = 0;
  std::int64_t end_source = 0;
  /// The target is one more source, and stays untouched where no other covers it. Otherwise it
  /// gets zeros there, and a log-sum-exp of -inf.
  std::int64_t in_place = 0;
};

}  // namespace attn2d::lowered
