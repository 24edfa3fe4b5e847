#pragma once

#include <cstdint>

#include "attn2d/sim/launch/launch.hpp"

// The rules are those of megatron-core 0.21, which holds Megatron-LM's parser.
namespace attn2d {

/// Whether Megatron-LM with Transformer Engine can run this trial, whose options are filled in.
bool megatron_offers(const Trial& trial);

/// The shortest length from the scenario's own up that Megatron-LM can split in its layout.
std::int64_t megatron_padded_seq(const Scenario& scenario);

/// For a trial that it offers, with all that the evaluation chose or assumed.
LaunchLine megatron_line(const Trial& trial, const Evaluation& evaluation);

}  // namespace attn2d
