#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

struct NcclRow {
  std::int64_t bytes = 0;  ///< the size column; never 0
  double seconds = 0;      ///< out of place, where the log has that
};

/// One table of nccl-tests: one collective on one set of GPUs.
struct NcclRun {
  Pattern pattern = Pattern::kAllReduce;
  int ranks = 0;
  int nodes = 0;                    ///< each with ranks / nodes of them
  std::set<std::string> gpu_names;  ///< none where the log has no rank lines
  std::vector<NcclRow> rows;

  int gpus_per_node() const { return ranks / nodes; }
};

struct NcclLog {
  std::vector<NcclRun> runs;  ///< at least one
  /// Runs and rows that were left out, and what was inferred; each starts with the file's name.
  std::vector<std::string> warnings;
};

/// What the user says of logs that do not say it themselves. A log's own word comes first.
/// Messages ask for these as --op, --nodes and --gpus-per-node.
struct NcclHints {
  std::optional<Pattern> pattern;
  int nodes = 0;  ///< 0: not given
  int gpus_per_node = 0;
};

/// Reads the output of nccl-tests, as text of any year or as JSON (-J). `file_name` labels messages
/// and may settle which collective an old log timed. Throws InputError, with the reason, if no run
/// can be used.
NcclLog parse_nccl_log(std::string_view text, const std::string& file_name,
                       const NcclHints& hints = {});

}  // namespace attn2d
