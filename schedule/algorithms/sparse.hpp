#pragma once

#include <functional>

#include "attn2d/schedule/builder.hpp"

namespace attn2d {

using Build = std::function<void(ProgramBuilder&)>;

/// Writes the programs of a sparse workload, whose tokens lie where `layout` has them.
Build sparse_attention_on(Schedule layout);

}  // namespace attn2d
