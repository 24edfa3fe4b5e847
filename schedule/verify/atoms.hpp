#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "attn2d/schedule/program.hpp"

namespace attn2d::verification {

/// One bit for each token atom.
using AtomBits = std::span<const std::uint64_t>;

/// The coarsest partitions of the tokens and of the query heads that no buffer or piece of a
/// schedule cuts. All members of an atom are treated alike, so proving one proves them all, and the
/// proof costs the same at any length.
class Atoms {
 public:
  Atoms(const Workload& workload, const std::vector<Program>& programs);

  int token_atoms() const { return static_cast<int>(first_token_.size()); }
  int words() const { return (token_atoms() + 63) / 64; }
  /// Ascending. The set must be one of the schedule's.
  const std::vector<int>& of(const TokenSet& tokens) const { return sets_.at(key_of(tokens)); }
  std::int64_t first_token(int atom) const { return first_token_[atom]; }

  int head_atoms() const { return static_cast<int>(head_cuts_.size()) - 1; }
  /// For a key-side buffer, the atoms of all query heads that read it.
  HeadRange heads_of(const Buffer& buffer) const;
  int first_head(int atom) const { return head_cuts_[atom]; }

  /// The atoms of the other side with which this one has a visible pair.
  AtomBits partners(int atom, bool key_side) const;

 private:
  using Key = std::vector<std::int32_t>;
  static Key key_of(const TokenSet& tokens);

  void note(const Buffer& buffer);
  void note_pieces(const Collective& collective, int rank);
  void cut_tokens();
  void find_partners();

  const Workload& workload_;
  std::map<Key, TokenSet> seen_;
  std::map<Key, std::vector<int>> sets_;
  std::vector<int> atom_of_token_;
  std::vector<std::int64_t> first_token_;
  std::vector<bool> is_head_cut_;
  std::vector<int> head_cuts_;
  std::vector<std::uint64_t> keys_seen_, seen_by_queries_;
};

}  // namespace attn2d::verification
