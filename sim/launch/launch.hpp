#pragma once

#include <string>
#include <utility>
#include <vector>

#include "attn2d/sim/scenario/evaluation.hpp"

// How to run a trial in its scenario's framework.
namespace attn2d {

/// What to add to a job's own flags for its model, data and optimizer.
struct LaunchLine {
  std::string flags;   ///< quoted for a shell
  std::string config;  ///< the text of a file that the flags name, if any
  std::string config_file;
  std::string code;  ///< a line of Python to add, if any
  std::vector<std::pair<std::string, std::string>> environment;
  /// Sentences on what else the line needs, and where the framework departs from the prediction.
  std::vector<std::string> notes;
};

/// Whether a plan gives a launch line: only for training that stays within a real framework.
bool has_launcher(const Scenario& scenario);

/// As in "Megatron-LM with Transformer Engine".
const char* launcher_title(const Scenario& scenario);

/// On one rank any algorithm is plain attention, but only these two stand for it.
bool is_plain_attention(const Trial& trial);
/// Ulysses with equal shares of the heads. A kv head may be copied to several ranks.
bool is_even_ulysses(const Trial& trial);

/// Whether the framework has this trial's attention and layout; its options are filled in. The
/// step's setting may still meet a StepPrediction::objection.
bool framework_offers(const Trial& trial);

/// For a trial that it offers, with all that the evaluation chose or assumed.
LaunchLine launch_line(const Trial& trial, const Evaluation& evaluation);

}  // namespace attn2d
