#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "attn2d/schedule/verify/atoms.hpp"

namespace attn2d::verification {

/// A broken rule. Whoever runs the step adds the rank and the step to the message.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// What a buffer holds, in sets instead of numbers: for each token atom and head atom, whether it
/// is written and, for a sum such as O or dK, which atoms of the other side have contributed.
class Contents {
 public:
  /// Nothing is written yet.
  Contents(const Atoms& atoms, const Buffer& buffer);

  const Buffer& buffer() const { return buffer_; }

  /// Everything is written, with no contributions.
  void clear();
  /// The result of one kernel: `other_side` contributes to the query heads of `q`.
  void set_contributions(const TokenSet& other_side, const Buffer& q);
  /// Copies or adds the part of `from` that `part` describes.
  void take(const Contents& from, const Buffer& part, bool add);

  /// Whether some token and head has contributions both here and in `other`.
  bool overlaps(const Contents& other) const;

  void require_written() const;
  /// Every visible pair has contributed.
  void require_complete() const;
  /// For the O and the log-sum-exp of one partial result.
  void require_same_contributions(const Contents& other) const;

 private:
  /// The index of a cell, or -1 where this buffer does not hold it.
  int cell_at(int token_atom, int head_atom) const;
  std::span<std::uint64_t> bits(int cell) {
    return std::span(bits_).subspan(cell * words_, words_);
  }
  AtomBits bits(int cell) const { return AtomBits(bits_).subspan(cell * words_, words_); }
  std::string describe_pair(int token_atom, int head_atom, int word, std::uint64_t others) const;

  const Atoms* atoms_;
  Buffer buffer_;
  const std::vector<int>* tokens_;
  HeadRange heads_;
  int words_;
  std::vector<bool> written_;
  std::vector<std::uint64_t> bits_;
};

}  // namespace attn2d::verification
