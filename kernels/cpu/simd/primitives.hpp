#pragma once

#include <cstdint>

#include "attn2d/kernels/cpu/lookahead.hpp"
#include "attn2d/schedule/program/data_type.hpp"
#include "attn2d/schedule/tokens/tile.hpp"

// The inner loops, compiled once for each instruction set. Everything else is plain C++ on top.
//
// A *panel* holds up to kPanelWidth tokens of one side of the attention, transposed: one token in
// each column, and so in each vector lane. The other side is *streamed* past it row by row. Softmax
// and masks then need no operation across lanes.
namespace attn2d::cpu {

inline constexpr int kPanelWidth = 48;
/// Column counts are padded to a multiple of this, the widest vector.
inline constexpr int kColumnStep = 16;

/// Rows of floats, `stride` floats apart.
struct Matrix {
  float* data = nullptr;
  std::int64_t stride = 0;

  float* row(std::int64_t index) const { return data + index * stride; }
  Matrix from_row(std::int64_t index) const { return {row(index), stride}; }
};

/// c[rows][columns] = a[rows][depth] b[depth][columns]. `columns` is padded.
struct Product {
  Matrix a, b, c;
  int rows = 0, columns = 0, depth = 0;
  bool a_is_transposed = false;  ///< stored as [depth][rows]
  bool accumulate = false;       ///< onto what c holds...
  const float* decay = nullptr;  ///< ...times a factor for each column, if given
};

/// The streamed rows that each column of a panel sees. Padding sees none.
struct ColumnRanges {
  alignas(64) std::int32_t begin[kPanelWidth];
  alignas(64) std::int32_t end[kPanelWidth];
};

/// Unscaled scores of some streamed rows against a panel, kPanelWidth floats a row.
struct ScoreTile {
  float* scores = nullptr;
  RowRange rows;
  int columns = 0;                     ///< padded
  const ColumnRanges* mask = nullptr;  ///< null where everything is visible
  float scale = 1;
};

/// The online softmax of a panel of queries.
struct RunningSoftmax {
  alignas(64) float max[kPanelWidth];    ///< of the unscaled scores so far
  alignas(64) float sum[kPanelWidth];    ///< of the weights, relative to `max`
  alignas(64) float decay[kPanelWidth];  ///< what the last tile did to the earlier weights
};

struct Primitives {
  const char* instruction_set;

  void (*multiply)(const Product& product, Lookahead& lookahead);
  /// to[column][row] = from[row][column]
  void (*transpose)(Matrix from, int rows, int columns, Matrix to);

  /// Turns scores into weights relative to the new maximum.
  void (*softmax_step)(const ScoreTile& tile, RunningSoftmax& softmax);
  /// Turns scores into probabilities, given each row's log-sum-exp, which must not be -inf.
  void (*probabilities)(const ScoreTile& tile, const float* lse);
  /// Turns dP into the gradient of the unscaled scores, for a tile that holds probabilities.
  void (*score_gradients)(const ScoreTile& tile, const float* delta, float* d_p);

  void (*widen)(const void* from, DataType type, std::int64_t count, float* to);
  void (*narrow)(const float* from, std::int64_t count, DataType type, void* to);
  /// to = from_weight * from + to_weight * to
  void (*blend)(const float* from, float from_weight, float* to, float to_weight, int count);
  float (*dot)(const float* left, const float* right, int count);
};

/// Those of the best instruction set that this CPU has.
const Primitives& primitives();

/// Highway's bits for the instruction sets that are compiled in and that this CPU has.
std::int64_t usable_targets();

}  // namespace attn2d::cpu
