#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/sim/scenario/evaluation.hpp"

// The rules are those of megatron-core 0.16, and of Megatron-LM's arguments.py.
namespace attn2d {

/// Whether Megatron-LM with Transformer Engine can run this trial, whose options are filled in.
bool megatron_offers(const Trial& trial);

/// The shortest length from the scenario's own up that Megatron-LM can split in its layout.
std::int64_t megatron_padded_seq(const Scenario& scenario);

/// What to add to a job's own flags for its model, data and optimizer.
struct MegatronLine {
  std::string flags;        ///< quoted for a shell
  int max_connections = 1;  ///< for CUDA_DEVICE_MAX_CONNECTIONS
  /// Sentences on what else the line needs, and where Megatron-LM departs from the prediction.
  std::vector<std::string> notes;
};

/// For a trial that it offers, with all that the evaluation chose or assumed.
MegatronLine megatron_line(const Trial& trial, const Evaluation& evaluation);

}  // namespace attn2d
