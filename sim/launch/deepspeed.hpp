#pragma once

#include "attn2d/sim/launch/launch.hpp"

// DeepSpeed 0.20, round a model of transformers.
namespace attn2d {

/// For a trial that trains a model, and whose options are filled in.
bool deepspeed_offers(const Trial& trial);
LaunchLine deepspeed_line(const Trial& trial, const StepPrediction& step);

}  // namespace attn2d
