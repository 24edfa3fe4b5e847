#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace attn2d {

/// Positions are stored in 32 bits; everything counted from them is 64-bit.
inline constexpr std::int64_t kMaxTokens = std::int64_t{1} << 28;

/// The positions [begin, end).
struct Interval {
  std::int64_t begin = 0;
  std::int64_t end = 0;
};

/// Part `index` of [0, total) cut into `parts`; the first parts take the remainder.
Interval even_part(std::int64_t total, std::int64_t parts, std::int64_t index);

/// `size` positions from `first`, in runs of `width` neighbours that start `stride` apart.
struct Progression {
  std::int32_t first = 0;
  std::int32_t width = 1;
  std::int32_t stride = 1;
  std::int32_t size = 0;

  std::int64_t at(std::int64_t index) const;
  std::int64_t count_below(std::int64_t position) const;
  bool operator==(const Progression&) const = default;
};

/// Global token positions in ascending order: row i of a buffer holds position at(i).
///
/// Because rows ascend, the keys that a query sees are one range of rows under every mask.
class TokenSet {
 public:
  /// This many are held in place. Any number more are shared between copies.
  static constexpr int kMaxProgressions = 4;

  static TokenSet range(Interval positions);
  /// The positions p < end with first <= p % period < first + width.
  static TokenSet cyclic(std::int64_t first, std::int64_t period, std::int64_t end,
                         std::int64_t width = 1);

  /// The members of sets whose progressions do not interleave, given in any order.
  static TokenSet union_of(std::span<const TokenSet> sets);

  /// Adds `later`, whose positions must all be greater.
  void extend(const TokenSet& later);
  void extend(Interval positions);
  /// This set and then `later`, whose positions must all be greater.
  TokenSet followed_by(const TokenSet& later) const;
  /// The rows [rows.begin, rows.end).
  TokenSet slice(Interval rows) const;
  /// The members that lie in `positions`.
  TokenSet within(Interval positions) const;

  std::int64_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::int64_t at(std::int64_t row) const;
  /// How many members are less than `position`; for a member, that is its row.
  std::int64_t count_below(std::int64_t position) const;
  bool contains(std::int64_t position) const;
  /// From the first member to just past the last.
  Interval span() const;

  std::vector<std::int32_t> positions() const;
  /// The row here of each member of `subset`.
  std::vector<std::int32_t> rows_of(const TokenSet& subset) const;
  std::span<const Progression> progressions() const {
    return {many_ ? many_->parts.data() : parts_.data(), static_cast<std::size_t>(count_)};
  }

  /// Equal members, however they are cut into progressions.
  bool operator==(const TokenSet& other) const;

 private:
  struct Many {
    std::vector<Progression> parts;
    std::vector<std::int32_t> first_rows;
  };
  /// A progression, and the row at which it starts.
  struct Place {
    std::size_t index = 0;
    std::int64_t first_row = 0;
  };

  void append(Progression part);
  /// Where a walk to this row may start.
  Place place_before(std::int64_t row) const;

  std::array<Progression, kMaxProgressions> parts_{};
  std::shared_ptr<Many> many_;  ///< in place of parts_; copied before it is changed
  std::int32_t count_ = 0;
  std::int32_t size_ = 0;
};

/// As in "0..511", "3..4091 by 8" or "0..4083 in runs of 4 by 16".
std::string to_string(const TokenSet& tokens);

}  // namespace attn2d
