#include "attn2d/sim/measurements/identify.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

struct NcclTest {
  Pattern pattern;
  std::string_view letters;  ///< of its program's name
  bool prints_reduction;
  bool checks_in_place;
};
constexpr std::array<NcclTest, 5> kNcclTests{{
    {Pattern::kRingShift, "sendrecv", true, false},
    {Pattern::kAllGather, "allgather", false, true},
    {Pattern::kReduceScatter, "reducescatter", true, true},
    {Pattern::kAllReduce, "allreduce", true, true},
    {Pattern::kAllToAll, "alltoall", false, false},
}};
using NcclTests = std::vector<NcclTest>;

std::string_view last_path_part(std::string_view path) { return path.substr(path.rfind('/') + 1); }

bool is_named_in(std::string_view path, const NcclTest& test) {
  std::string letters = lowercase(last_path_part(path));
  std::erase_if(letters, [](char letter) { return letter < 'a' || letter > 'z'; });
  return letters.find(test.letters) != std::string::npos;
}

/// The row whose rounded rates tell most.
const RawRow& fastest_row(const RawRun& run) {
  return *std::ranges::max_element(run.rows, {}, &RawRow::algorithm_gb_per_s);
}

bool rates_allow(const RawRow& row, Pattern pattern, int ranks) {
  const double ratio = bus_factor(pattern, ranks);
  // Rates are printed in six characters, with at most two decimals.
  const double rounding = std::max(row.algorithm_gb_per_s, row.bus_gb_per_s) < 1000 ? 0.0051 : 0.51;
  return std::abs(row.bus_gb_per_s - ratio * row.algorithm_gb_per_s) <= (1 + ratio) * rounding;
}

/// 0 for a type that we do not know.
int nccl_type_bytes(const std::string& type) {
  if (type == "double" || type.ends_with("int64")) return 8;
  if (type == "float" || type == "int" || type.ends_with("int32")) return 4;
  if (type == "half" || type == "bfloat16") return 2;
  return type == "char" || type.ends_with("int8") || type.starts_with("f8") ? 1 : 0;
}

/// Keeps the tests that pass, unless none does.
void narrow(NcclTests& tests, const auto& passes) {
  if (std::none_of(tests.begin(), tests.end(), passes)) return;
  std::erase_if(tests, [&](const NcclTest& test) { return !passes(test); });
}

/// Since 2022, all tests print one layout, and fill it in ways that tell most of them apart.
void narrow_by_cells(NcclTests& tests, const RawRow& row) {
  const bool reduces = !row.reduction.empty() && !row.reduction.starts_with("none");
  narrow(tests, [&](const NcclTest& test) { return test.prints_reduction == reduces; });
  if (!row.errors || !row.has_both_timings) return;
  narrow(tests, [&](const NcclTest& test) {
    return test.checks_in_place == row.in_place_errors.has_value();
  });
}

[[noreturn]] void refuse_collective(const std::string& what) {
  throw InputError(fmt::format(
      "it timed {}; only send-recv, all-gather, reduce-scatter, all-reduce and all-to-all are used",
      what));
}

}  // namespace

std::optional<int> ranks_implied_by_rows(const RawRun& run) {
  const RawRow& row = fastest_row(run);
  const double piece_bytes = static_cast<double>(row.elements) * nccl_type_bytes(row.type);
  const double pieces = piece_bytes > 0 ? row.bytes / piece_bytes : 0;
  if (pieces > 1 && pieces <= kMaxRanks && pieces == std::floor(pieces))
    return static_cast<int>(pieces);
  if (rates_allow(row, Pattern::kRingShift, 2)) return std::nullopt;

  const double ranks = std::round(2 / (2 - row.bus_gb_per_s / row.algorithm_gb_per_s));
  if (!(ranks >= 1 && ranks < kMaxRanks)) return std::nullopt;
  const int count = static_cast<int>(ranks);
  const auto allows = [&](int other) {
    return other > 0 && rates_allow(row, Pattern::kAllReduce, other);
  };
  return allows(count) && !allows(count - 1) && !allows(count + 1) ? std::optional(count)
                                                                   : std::nullopt;
}

Pattern identify_pattern(const RawRun& run, int ranks, const std::string& file_name,
                         std::optional<Pattern> hint) {
  const RawRow& row = fastest_row(run);
  NcclTests tests(kNcclTests.begin(), kNcclTests.end());
  if (last_path_part(run.program).find("_perf") != std::string::npos) {
    const bool is_uneven = run.program.find("alltoallv") != std::string::npos;
    std::erase_if(tests, [&](const NcclTest& test) { return !is_named_in(run.program, test); });
    if (tests.empty() || is_uneven) refuse_collective(quote(last_path_part(run.program)));
  }
  if (row.root >= 0) refuse_collective("a collective with a root, such as broadcast or reduce");

  std::erase_if(tests,
                [&](const NcclTest& test) { return !rates_allow(row, test.pattern, ranks); });
  if (tests.empty()) {
    throw InputError(fmt::format("its busbw of {} at an algbw of {} does not fit {} ranks",
                                 row.bus_gb_per_s, row.algorithm_gb_per_s, ranks));
  }
  if (run.counts_wrong_elements) narrow_by_cells(tests, row);
  if (hint) {
    narrow(tests, [&](const NcclTest& test) { return test.pattern == *hint; });
  } else {
    narrow(tests, [&](const NcclTest& test) { return is_named_in(file_name, test); });
  }
  if (tests.size() == 1) return tests.front().pattern;

  std::string names;
  for (const NcclTest& test : tests)
    names += fmt::format("{}{}", names.empty() ? "" : " or ", name_of(test.pattern));
  throw InputError(
      fmt::format("it does not name its collective, which could be {}; say which with --op, or in "
                  "the file's name",
                  names));
}

}  // namespace attn2d
