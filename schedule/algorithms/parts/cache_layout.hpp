#pragma once

#include "attn2d/schedule/builder.hpp"

namespace attn2d {

/// Token t lies on rank t modulo the ranks, whether it is cached or new. So a cache never moves,
/// stays balanced however the turns fall, and serves every algorithm that takes one.
class CacheLayout {
 public:
  explicit CacheLayout(const ProgramBuilder& builder);

  /// The team of `group`, whose members have gathered through `before`. Each group must join
  /// neighbouring runs of ranks, or span all ranks with its stride.
  Team queries(const RankGroup& group, const RankGroup& before = {}) const {
    return team(queries_, group, before);
  }
  Team keys(const RankGroup& group, const RankGroup& before = {}) const {
    return team(keys_, group, before);
  }
  /// The new tokens whose positions leave this remainder.
  TokenSet queries_modulo(int period, int remainder) const;

  /// Declares this rank's inputs.
  Inputs own(ProgramBuilder& builder) const;

 private:
  Team team(Interval positions, const RankGroup& group, const RankGroup& before) const;

  Interval queries_, keys_;
  int ranks_;
  int rank_;
};

}  // namespace attn2d
