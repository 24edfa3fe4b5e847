#include "attn2d/sim/measurements/nccl_log.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>

#include "attn2d/sim/measurements/identify.hpp"
#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

// While one run is read, an InputError holds the bare reason to leave it out.
namespace attn2d {
namespace {

using Notes = std::vector<std::string>;

void check_results(const RawRun& raw) {
  const auto is_wrong = [](const RawRow& row) {
    return row.errors.value_or(0) >= 1 || row.in_place_errors.value_or(0) >= 1;
  };
  if (raw.failed_check || std::any_of(raw.rows.begin(), raw.rows.end(), is_wrong)) {
    throw InputError("nccl-tests found wrong results in it, so its times are not to be trusted");
  }
  if (raw.times_launches) {
    throw InputError("it holds the CPU's launch times; run nccl-tests without -C 1");
  }
}

/// algbw is size over time, so it shows a garbled row, or a wrong unit.
bool agrees_with_own_rate(const RawRow& row) {
  constexpr double kRateRounding = 0.0051;
  constexpr double kTimeRounding = 0.06;  // long times keep two digits
  if (!(row.seconds > 0) || !std::isfinite(row.seconds + row.bus_gb_per_s) || row.bytes < 0)
    return false;
  const double gb_per_s = row.bytes / row.seconds / 1e9;
  return std::isfinite(gb_per_s) &&
         std::abs(gb_per_s - row.algorithm_gb_per_s) <= kRateRounding + kTimeRounding * gb_per_s;
}

void drop_unusable_rows(RawRun& raw, Notes& notes) {
  std::erase_if(raw.rows, [](const RawRow& row) { return row.bytes == 0; });
  const std::size_t broken = raw.broken_rows + std::erase_if(raw.rows, [](const RawRow& row) {
                               return !agrees_with_own_rate(row);
                             });
  const std::string fault = "cut short, or size over time is not the algbw beside them";
  if (raw.rows.empty()) {
    throw InputError(broken > 0 ? "its rows are " + fault
                                : "it has no row with a size above 0; did the run fail?");
  }
  if (broken > 0) notes.push_back(fmt::format("left out {} of its rows: {}", broken, fault));
}

/// 0 unless the rank lines count up from 0 without a gap.
int listed_ranks(const RawRun& raw) {
  std::set<int> numbers;
  for (const RawRank& rank : raw.ranks) {
    if (rank.group != raw.ranks.front().group) {
      throw InputError("its ranks were split into groups; run nccl-tests without NCCL_TESTS_SPLIT");
    }
    numbers.insert(rank.rank);
  }
  const int count = static_cast<int>(numbers.size());
  return count > 0 && *numbers.begin() == 0 && *numbers.rbegin() == count - 1 ? count : 0;
}

int count_listed_nodes(const RawRun& raw, Notes& notes) {
  std::map<std::string, std::set<int>> ranks_of_host;
  for (const RawRank& rank : raw.ranks) ranks_of_host[rank.host].insert(rank.rank);
  bool interleaved = false;
  std::size_t placed = 0;
  for (const auto& [host, ranks] : ranks_of_host) {
    if (ranks.size() != ranks_of_host.begin()->second.size()) {
      throw InputError("its nodes have unequal numbers of ranks");
    }
    interleaved |= *ranks.rbegin() - *ranks.begin() >= static_cast<int>(ranks.size());
    placed += ranks.size();
  }
  if (static_cast<int>(placed) != listed_ranks(raw)) {
    throw InputError("it lists one rank on two nodes; is it the mixed output of separate jobs?");
  }
  if (interleaved)
    notes.emplace_back(
        "its ranks alternate between nodes, but are modelled as filling one node after another");
  return static_cast<int>(ranks_of_host.size());
}

int count_hinted_nodes(int ranks, const NcclHints& hints, Notes& notes) {
  if (hints.nodes <= 0 && hints.gpus_per_node <= 0) {
    throw InputError(
        fmt::format("its rank lines are missing, so nothing says how many nodes its {} ranks were "
                    "on; give --nodes or --gpus-per-node",
                    ranks));
  }
  const int nodes = hints.nodes > 0 ? hints.nodes : ranks / hints.gpus_per_node;
  const int per_node = hints.gpus_per_node > 0 ? hints.gpus_per_node : ranks / nodes;
  if (std::int64_t{nodes} * per_node != ranks) {
    throw InputError(
        fmt::format("its rank lines are missing, and its {} ranks do not fill {} nodes of {} GPUs; "
                    "check --nodes and --gpus-per-node",
                    ranks, std::max(nodes, 1), std::max(per_node, 1)));
  }
  notes.push_back(
      fmt::format("its rank lines are missing; taken as {} nodes of {} GPUs", nodes, per_node));
  return nodes;
}

NcclRun interpret_run(RawRun raw, const std::string& file_name, const NcclHints& hints,
                      Notes& notes) {
  check_results(raw);
  const int listed = listed_ranks(raw);
  const char* one_rank =
      "it ran on one rank, which sends nothing; was nccl-tests built with MPI=1?";
  if (listed == 1) throw InputError(one_rank);
  drop_unusable_rows(raw, notes);

  const std::int64_t hinted = std::int64_t{hints.nodes} * hints.gpus_per_node;
  const std::int64_t ranks = ranks_implied_by_rows(raw).value_or(
      listed > 0 ? listed : std::min<std::int64_t>(hinted, kMaxRanks + 1));
  if (ranks == 1) throw InputError(one_rank);
  if (ranks <= 0) {
    throw InputError(
        "its rank lines are missing, and its rows do not show how many ranks ran; give --nodes and "
        "--gpus-per-node");
  }
  if (ranks > kMaxRanks) throw InputError(fmt::format("it has more than {} ranks", kMaxRanks));

  NcclRun run;
  run.ranks = static_cast<int>(ranks);
  run.pattern = identify_pattern(raw, run.ranks, file_name, hints.pattern);
  if (hints.pattern && *hints.pattern != run.pattern) {
    notes.push_back(fmt::format("it timed {}, whatever --op says", name_of(run.pattern)));
  }
  run.nodes = listed == ranks ? count_listed_nodes(raw, notes)
                              : count_hinted_nodes(run.ranks, hints, notes);
  for (const RawRank& rank : raw.ranks) {
    if (!rank.gpu_name.empty()) run.gpu_names.insert(printable(rank.gpu_name));
  }
  for (const RawRow& row : raw.rows) run.rows.push_back({row.bytes, row.seconds});
  return run;
}

}  // namespace

NcclLog parse_nccl_log(std::string_view text, const std::string& file_name,
                       const NcclHints& hints) {
  const std::string label = printable(file_name);
  std::vector<RawRun> raw_runs =
      trim(text).starts_with('{') ? std::vector{scan_nccl_json(text, label)} : scan_nccl_text(text);
  if (raw_runs.empty()) {
    throw InputError(fmt::format(
        "{} holds no table of nccl-tests (columns size, count, type, time, algbw, busbw)", label));
  }

  NcclLog log;
  std::string refusal;
  for (RawRun& raw : raw_runs) {
    const std::string place =
        raw_runs.size() > 1 ? fmt::format("{}, run at line {}", label, raw.line) : label;
    const bool has_rows = !raw.rows.empty();
    Notes notes;
    try {
      log.runs.push_back(interpret_run(std::move(raw), file_name, hints, notes));
    } catch (const InputError& reason) {
      notes = {fmt::format("left out, because {}", reason.what())};
      if (refusal.empty() || has_rows)
        refusal = fmt::format("{} cannot be used: {}", place, reason.what());
    }
    for (const std::string& note : notes)
      log.warnings.push_back(fmt::format("{}: {}", place, note));
  }
  if (log.runs.empty()) throw InputError(refusal);
  return log;
}

}  // namespace attn2d
