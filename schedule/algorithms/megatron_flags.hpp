#pragma once

#include <optional>
#include <string>

#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// How Megatron-LM shares one sequence among ranks.
struct MegatronSplit {
  int context = 1;
  std::string comm_flags;  ///< where context > 1: --cp-comm-type, and what belongs to it
  int tensor = 1;
  bool sequence_parallel = false;
};

/// How Megatron-LM and Transformer Engine run this spec, whose options are filled in; nothing where
/// they do not offer it for this mask, type and heads. `workload` is one tensor-parallel rank's.
std::optional<MegatronSplit> megatron_split(const Spec& spec, const Workload& workload);

}  // namespace attn2d
