#pragma once

#include "attn2d/sim/launch/launch.hpp"

// torchtitan 0.5 has no flags for a job's settings: its line names a recipe, in Python.
namespace attn2d {

/// For a trial that trains a model, and whose options are filled in.
bool torchtitan_offers(const Trial& trial);
LaunchLine torchtitan_line(const Trial& trial, const StepPrediction& step);

}  // namespace attn2d
