#pragma once

#include <string>

#include "attn2d/sim/scenario/evaluation.hpp"

namespace attn2d {

/// Whether Megatron-LM with Transformer Engine can run this trial, whose options are filled in.
bool megatron_offers(const Trial& trial);

/// Its flags for a trial that it offers, with the ZeRO stage and recomputation that were chosen.
std::string megatron_arguments(const Trial& trial, const Evaluation& evaluation);

}  // namespace attn2d
