#pragma once

#include <algorithm>
#include <random>
#include <string>
#include <vector>

#include "attn2d/schedule/program/workload.hpp"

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

  /// Two documents or more: many of a few tokens, and some long ones.
  Workload packed_workload() {
    std::vector<std::int64_t> lengths(from(2, from(0, 1) == 0 ? 4 : 30));
    std::int64_t seq = 0;
    for (std::int64_t& length : lengths) {
      length = from(1, std::vector{1, 3, 12, 12, 40, 150}[from(0, 5)]);
      seq += length;
    }
    const int kv_heads = from(1, 3);
    Workload workload = shaped(from(1, 16), seq, kv_heads * from(1, 3), kv_heads);
    workload.mask = (from(0, 3) > 0 ? Mask::causal() : Mask::full()).with_documents(lengths);
    if (from(0, 2) == 0) workload.mask = workload.mask.with_window(from(1, from(0, 1) * 60 + 6));
    workload.training = from(0, 5) > 0;
    workload.ranks_per_node = from(1, 8);
    return workload;
  }

  std::string packed_spec() {
    const int link_cost = std::vector{1, 1, 4, 2000}[from(0, 3)];
    const int segments = from(1, 4);
    return "attn2d-packed:link-cost=" + std::to_string(link_cost) +
           ":segments=" + std::to_string(segments) + (from(0, 2) == 0 ? ":accumulate=fp32" : "");
  }

  TokenSet tokens(int seq) {
    if (from(0, 3) == 0) {  // more runs than a set holds in place
      TokenSet runs;
      for (int begin = from(0, 3); begin < seq; begin += from(4, 7)) {
        runs.extend(TokenSet::range({begin, std::min(seq, begin + from(1, 4))}));
      }
      return runs;
    }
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
