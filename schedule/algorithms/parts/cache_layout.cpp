#include "attn2d/schedule/algorithms/parts/cache_layout.hpp"

#include <stdexcept>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// The positions p with first <= p % period < first + width.
struct Residues {
  int first = 0;
  int width = 1;
  int period = 1;

  /// What the members of `group` hold together, if `rank` holds these.
  Residues spread_over(const RankGroup& group, int rank) const {
    if (group.size == 1) return *this;
    if (group.stride == width) {
      return {first - group.member_of(rank) * width, width * group.size, period};
    }
    if (group.stride * group.size == period) return {first % group.stride, width, group.stride};
    throw std::logic_error("these ranks' share of a cache is no single progression");
  }
  TokenSet within(Interval positions) const {
    return TokenSet::cyclic(first, period, positions.end, width).within(positions);
  }
};

}  // namespace

CacheLayout::CacheLayout(const ProgramBuilder& builder)
    : queries_(builder.workload().query_positions()),
      keys_(builder.workload().key_positions()),
      ranks_(builder.workload().ranks),
      rank_(builder.rank()) {}

Team CacheLayout::team(Interval positions, const RankGroup& group, const RankGroup& before) const {
  const Residues held = Residues{rank_, 1, ranks_}.spread_over(before, rank_);
  const auto share_of = [held, group, positions, rank = rank_](int member) {
    return Residues{held.first + group.rank(member) - rank, held.width, held.period}.within(
        positions);
  };
  return {group, share_of, held.spread_over(group, rank_).within(positions)};
}

TokenSet CacheLayout::queries_modulo(int period, int remainder) const {
  return Residues{remainder, 1, period}.within(queries_);
}

Inputs CacheLayout::own(ProgramBuilder& builder) const {
  const Residues mine{rank_, 1, ranks_};
  return builder.own(builder.with_all_heads(mine.within(queries_)),
                     builder.with_all_heads(mine.within(keys_)));
}

}  // namespace attn2d
