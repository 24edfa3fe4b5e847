#pragma once

#include <string>
#include <vector>

#include "attn2d/cli/table.hpp"
#include "attn2d/sim/scenario/evaluation.hpp"

// Evaluations as people read them. A `baseline` may be null.
namespace attn2d {

/// The columns from the algorithm onwards, and one evaluation's cells in them.
std::vector<Column> comparison_columns(const Scenario& scenario, bool has_baseline);
std::vector<std::string> comparison_cells(const Scenario& scenario, const Evaluation& evaluation,
                                          const Evaluation* baseline);

/// Ranks the rows, and with `leaders_only` drops those that a decision does not need. `baseline`
/// must not point into them.
std::string comparison_table(const Scenario& scenario, std::vector<Evaluation>& rows,
                             const Evaluation* baseline, bool leaders_only);

/// Says that the first of `ranked`, which must be feasible, wins, by how much, and what limits it.
std::string verdict_text(const Scenario& scenario, const std::vector<Evaluation>& ranked,
                         const Evaluation* baseline);

/// A table of what the fullest GPU and host hold, beside their limits.
std::string memory_text(const Scenario& scenario, const StepPrediction& step);

/// What the columns mean, and then `assumptions`.
std::string notes_text(const Scenario& scenario, const std::vector<std::string>& assumptions);

/// The busiest links of each evaluation, with their bytes and utilisation.
std::string links_text(const std::vector<Evaluation>& evaluations);

}  // namespace attn2d
