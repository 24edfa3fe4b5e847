#pragma once

#include <vector>

#include "attn2d/schedule/algorithms/parts/head_chunks.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d {

/// The teams that gather a block one after another, each from what the last one gathered. Results
/// go back through them in reverse.
using Levels = std::vector<Team>;

/// Attention by collectives, a chunk of heads at a time: gather queries along `row` and keys along
/// `column`, run one kernel, scatter its results. The next chunk's gathers and the last chunk's
/// scatters run during the kernel.
class GatheredAttention {
 public:
  struct Setup {
    Levels row, column;
    int head_chunk = 1;
    HeadLoad load;
    bool overlap = true;
  };
  GatheredAttention(ProgramBuilder& builder, Setup setup);

  /// {Q} x {K, V} -> {O, LSE}, in the input type.
  Block forward(const Block& q, const Block& kv);
  /// {Q, dO, LSE, delta} -> {dQ, dK, dV}, not yet converted to the input type.
  Block backward(const Block& queries);

 private:
  ProgramBuilder& builder_;
  Setup setup_;
  Block kv_;
};

}  // namespace attn2d
