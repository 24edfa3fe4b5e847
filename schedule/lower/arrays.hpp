#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "attn2d/schedule/lower/plan_writer.hpp"
#include "attn2d/schedule/lower/token_pairs.hpp"

namespace attn2d::lowered {

enum class Layout : std::uint8_t {
  kByRow,    ///< [row][batch][head][dim]
  kByHead,   ///< [batch][head][row], as stock kernels have log-sum-exp
  kPerHead,  ///< [head]: the same for every row
};

/// A buffer's contents at a place in memory.
struct Array {
  Buffer holds;
  int allocation = kNone;
  std::int64_t offset = 0;
  Layout layout = Layout::kByRow;
};
/// Memory is overwritten only while nobody else holds its array.
using ArrayRef = std::shared_ptr<const Array>;

/// Some tokens and heads of an array: one term of a sum, or with log-sum-exp, of a merge.
struct Term {
  ArrayRef data, lse;
  TokenSet tokens;
  HeadRange heads;    ///< as the array counts them
  int operation = 0;  ///< that last moved it
};
using Terms = std::vector<Term>;

/// A target of a Combine, with its sources, which lie within it.
struct Sum {
  Term target;
  Terms sources;
  bool in_place = false;
};

/// Turns tokens and heads into offsets, strides and row tables.
class Arrays {
 public:
  Arrays(PlanWriter& writer, const Workload& workload, const Target& target);

  /// With the batch that the plan is for.
  Buffer sized(Buffer buffer) const;
  ArrayRef make(const Buffer& buffer, Layout layout = Layout::kByRow, bool from_kernel = false);
  Term all_of(const ArrayRef& data, const ArrayRef& lse = nullptr) const;

  static View view(const Array& array);
  /// Nothing where the tokens' rows are not evenly spaced.
  static std::optional<View> view(const Array& array, const TokenSet& tokens, HeadRange heads);
  /// A new array with these tokens and heads.
  ArrayRef gathered(const ArrayRef& array, const TokenSet& tokens, HeadRange heads,
                    Layout layout = Layout::kByRow);

  /// One step for all, which share a kind of tensor. Leaves out those with nothing to do.
  void combine(Stream stream, std::span<const Sum> sums);
  /// A kernel for each.
  void combine_each(Stream stream, std::span<const Sum> sums);
  /// Appends to the plan's tables, and returns where.
  std::int64_t table(std::span<const std::int32_t> entries);
  /// Moves the plan's row runs into its tables.
  void spell_out_row_runs();

 private:
  Operand operand(const Term& term, const Term& target, Uses& uses);
  /// For each of `target`'s rows from the first of `tokens` to the last, its row in `held`.
  std::int64_t row_table(const TokenSet& held, const TokenSet& tokens, const TokenSet& target);

  PlanWriter& writer_;
  int batch_;
  bool only_priced_;
  std::int64_t row_entries_ = 0;       ///< of all row runs
  TokenPairs<std::int64_t> gathers_;   ///< row tables, by what is held and the tokens
  TokenPairs<std::int64_t> scatters_;  ///< likewise, by the target and the tokens
};

}  // namespace attn2d::lowered
