#pragma once

#include <optional>
#include <string>

#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// The flags with which Megatron-LM and Transformer Engine run this spec, whose options are filled
/// in; nothing where they do not offer it for this workload. `workload` is one tensor-parallel
/// rank's.
std::optional<std::string> megatron_flags(const Spec& spec, const Workload& workload);

}  // namespace attn2d
