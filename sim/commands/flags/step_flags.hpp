#pragma once

#include <string>

#include "attn2d/cli/flags.hpp"
#include "attn2d/sim/step/options.hpp"

namespace attn2d {

/// `used` becomes the name of a flag that was given and needs a model.
void declare_step_flags(Flags& flags, StepOptions& step, std::optional<Framework>& framework,
                        std::optional<int>& layers, std::string& used);

/// Throws InputError for a setting that would change nothing, since nothing typed is ignored.
void refuse_idle_step_flags(const StepOptions& step, bool training);

}  // namespace attn2d
