#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/program/workload.hpp"

// Stock attention kernels (PyTorch's, flash-attn) take no token sets, so a block is cut into
// rectangles that they do take. Triangles are always square, and all their rows see a key: kernels
// disagree on where the diagonal of another rectangle lies, and on what an empty row gives.
namespace attn2d {

/// What a family of stock kernels can do in one call, besides a full or a causal rectangle.
struct StockKernels {
  bool variable_length = false;  ///< many segments
  bool windows = false;          ///< a causal window, and kAnticausal
  /// A masked call has at most tile x tile scores. Below that, calls cost more than scores do.
  int tile = 256;
};
inline constexpr StockKernels kPlainKernels{};
inline constexpr StockKernels kVarlenKernels{true, true, 2048};

/// What query i of a segment sees of its keys j.
enum class CallKind : std::uint8_t {
  kFull,
  kCausal,      ///< j <= i, and with a window i - j < window
  kAnticausal,  ///< j >= i
  kMasked,      ///< what visible_key_rows says, which for some rows may be nothing
};

/// Rows of a block's queries and keys. Neither is empty.
struct Segment {
  RowRange queries, keys;
};

struct Call {
  CallKind kind = CallKind::kFull;
  int window = 0;
  /// They ascend without overlap, on both sides. A masked call has one.
  std::vector<Segment> segments;
  /// One full or causal rectangle of several rows and keys, in a shape that every step repeats,
  /// unlike a pack's. That is what cuDNN takes, as it builds a plan for each shape.
  bool dense = false;
};

/// Calls that between them see each visible pair of the block once, and no other.
std::vector<Call> cut_into_calls(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                                 const StockKernels& kernels);
/// The same, but a cache grows with each turn, so that none of its calls is dense.
std::vector<Call> cut_into_calls(const Workload& workload, const TokenSet& queries,
                                 const TokenSet& keys, const StockKernels& kernels);

}  // namespace attn2d
