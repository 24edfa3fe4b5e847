#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/sim/packs/table_file.hpp"

namespace attn2d {

/// Which cells of a table's rows hold what.
struct Columns {
  enum class Numbers : char { kUnnamed, kLengths, kOffsets };

  std::vector<int> tokens;  ///< one, a histogram's low and high, or a pack's documents in turn
  Numbers numbers = Numbers::kUnnamed;
  std::optional<int> count;   ///< how often each length occurs
  bool is_share = false;      ///< whether the counts are fractions
  std::vector<int> pack_ids;  ///< rows that agree in these belong to one pack
};

/// By the headings, or by `named`, which is --column. Throws InputError if they do not settle it.
Columns choose_columns(const TableRow& first, const std::optional<std::string>& named,
                       bool for_packs);

}  // namespace attn2d
