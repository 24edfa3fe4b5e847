#pragma once

#include <memory>
#include <span>
#include <vector>

#include "attn2d/schedule/builder.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// The tokens cut into 2 x `shares` chunks, of which share i has chunks i and 2 x shares - 1 - i.
/// Packed documents are each cut apart, unless the option `balance` is `sequence`.
class Zigzag {
 public:
  /// Takes the builder's common result: every rank of a ring reads every share.
  Zigzag(const ProgramBuilder& builder, const Options& options, int shares);

  TokenSet share(int index) const;
  /// Of several shares together, whose indices ascend.
  TokenSet shares(std::span<const int> indices) const;
  /// A group that shares the whole sequence, member i holding share i.
  Team team(const RankGroup& group) const;

 private:
  struct Cut;
  std::shared_ptr<const Cut> cut_;
};

OptionInfo balance_option();

}  // namespace attn2d
