#pragma once

#include "attn2d/schedule/algorithms/packed/pack_layout.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d::packed {

/// One rank's whole program. All its transfers run on the whole job's communicator.
void write_program(ProgramBuilder& builder, const PackLayout& layout);

}  // namespace attn2d::packed
