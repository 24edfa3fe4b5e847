#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/tokens/mask.hpp"

// Stock attention kernels (PyTorch's, flash-attn) take no token sets, so a block is cut into
// rectangles that they do take. Triangles are always square, and every row sees a key: kernels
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
  kMasked,      ///< what visible_key_rows says
};

/// How many of a call's queries and keys belong together. Neither is 0.
struct Segment {
  int queries = 0;
  int keys = 0;
};

struct Call {
  CallKind kind = CallKind::kFull;
  int window = 0;
  TokenSet queries, keys;
  std::vector<Segment> segments;  ///< back to back, on both sides; a masked call has one
  /// One full or causal rectangle of several rows and keys, in a shape that every step repeats,
  /// unlike a pack's. That is what cuDNN takes, as it builds a plan for each shape.
  bool dense = false;
};

/// Calls that between them see each visible pair of the block once, and no other.
std::vector<Call> cut_into_calls(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                                 const StockKernels& kernels);

}  // namespace attn2d
