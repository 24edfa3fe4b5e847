#pragma once

#include <deque>

#include "attn2d/schedule/registry.hpp"

namespace attn2d {

Algorithm allgather();
Algorithm attn2d_no();
Algorithm attn2d_o();
Algorithm attn2d_packed();
Algorithm attn2d_plus();
Algorithm lightseq();
Algorithm megatron_sp();
Algorithm megatron_tp();
Algorithm ring();
Algorithm ring_queries();
Algorithm ring_striped();
Algorithm ring_zigzag();
Algorithm seqpar();
Algorithm tree();
Algorithm ulysses();
Algorithm usp();

/// In the order in which comparisons list them.
inline std::deque<Algorithm> built_in_algorithms() {
  return {attn2d_no(),   attn2d_o(),      attn2d_plus(),  ring_zigzag(), ring(), ring_striped(),
          seqpar(),      lightseq(),      allgather(),    ulysses(),     usp(),  megatron_tp(),
          megatron_sp(), attn2d_packed(), ring_queries(), tree()};
}

}  // namespace attn2d
