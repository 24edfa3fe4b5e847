#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/sim/packs/packs.hpp"

// Megatron-LM's dynamic context parallelism: the scheduler default_dynamic_cp of megatron-core
// 0.21, without its padding.
namespace attn2d {

/// Neighbouring ranks that share some documents.
struct DynamicGroup {
  int ranks = 1;
  Pack documents;
};

/// A step's micro-batches. The groups of each fill all the ranks, in order. No document may be
/// longer than `ranks` x `rank_tokens`.
std::vector<std::vector<DynamicGroup>> dynamic_groups(Pack documents, int ranks,
                                                      std::int64_t rank_tokens);

}  // namespace attn2d
