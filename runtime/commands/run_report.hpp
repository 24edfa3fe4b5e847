#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/run/run.hpp"

namespace attn2d {

/// What became of one algorithm.
struct Outcome {
  Schedule schedule;  ///< only its spec, if the algorithm cannot take the workload
  std::optional<RunResult> result;
  std::string reason;  ///< why there is no result
};

/// Why the results cannot be trusted: they are not finite, or fail the check. Else empty.
std::string failure_of(const Outcome& outcome, const RunSettings& settings);

Report run_report(const Worker& worker, const ChosenWorkload& chosen, const RunSettings& settings,
                  const std::vector<Outcome>& outcomes);

}  // namespace attn2d
