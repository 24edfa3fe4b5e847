#pragma once

#include <vector>

#include "attn2d/sim/packs/packs.hpp"

namespace attn2d {

/// What it costs that micro-batches differ in their documents.
class Imbalance {
 public:
  /// All are alike.
  Imbalance() = default;
  /// A micro-batch holds up to `seq` tokens. `attention_s` is of each pack that `packs` stands for,
  /// and may be empty if no wait is asked for.
  Imbalance(const Packs& packs, std::int64_t seq, int replicas,
            std::vector<double> attention_s = {});

  /// The mean micro-batch's tokens over `seq`.
  double fill() const { return fill_; }

  /// What the slowest replica adds to a step in which the mean one spends `attention_s` on
  /// attention and `token_s` on the rest. Replicas meet after so many packs.
  double wait_s(double attention_s, double token_s, int packs_between_meetings) const;

 private:
  double critical_path(const std::vector<double>& pack_s, bool meet_often) const;

  Packs packs_;
  int replicas_ = 1;
  double fill_ = 1;
  std::vector<double> attention_, tokens_;  ///< of a rank on each pack, over their means
};

}  // namespace attn2d
