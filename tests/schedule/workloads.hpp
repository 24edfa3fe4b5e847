#pragma once

#include <algorithm>
#include <random>
#include <vector>

#include "attn2d/schedule/workload.hpp"

namespace attn2d::schedule_test {

inline Workload shaped(int ranks, std::int64_t seq, int heads, int kv_heads) {
  return {.seq = seq,
          .heads = heads,
          .kv_heads = kv_heads,
          .head_dim = 128,
          .v_head_dim = 128,
          .ranks = ranks};
}

class Draw {
 public:
  explicit Draw(unsigned seed) : engine_(seed) {}

  int from(int low, int high) { return low + static_cast<int>(engine_() % (high - low + 1)); }

  Mask mask(int seq) {
    Mask drawn = from(0, 2) > 0 ? Mask::causal() : Mask::full();
    if (from(0, 2) == 0) drawn = drawn.with_window(from(1, from(0, 1) == 0 ? 6 : seq + 3));
    if (from(0, 2) > 0) return drawn;
    std::vector<std::int64_t> lengths;
    for (int left = seq; left > 0; left -= static_cast<int>(lengths.back())) {
      lengths.push_back(std::min(left, from(1, seq / 2 + 1)));
    }
    return drawn.with_documents(lengths);
  }

  TokenSet tokens(int seq) {
    const int period = from(1, 9);
    const int width = from(1, period);
    const int middle = from(0, seq);
    const TokenSet early = TokenSet::cyclic(from(0, period - width), period, middle, width);
    return early.followed_by(TokenSet::range({from(middle, seq), seq}));
  }

 private:
  std::mt19937 engine_;
};

}  // namespace attn2d::schedule_test
