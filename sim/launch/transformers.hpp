#pragma once

#include "attn2d/sim/launch/launch.hpp"

// transformers' Trainer and TRL's trainers on FSDP2, with attn2d.transformers.
namespace attn2d {

/// For a trial that trains a model, and whose options are filled in.
bool transformers_offers(const Trial& trial);
LaunchLine transformers_line(const Trial& trial, const Evaluation& evaluation);

/// The call of Python that deals a step's documents as this scenario does.
std::string dealing_call(const Scenario& scenario);

}  // namespace attn2d
