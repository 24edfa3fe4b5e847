#pragma once

#include "attn2d/schedule/program.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// One block of attention, reaching the kernels as AttentionSpec::calls says. Stock kernels pay for
/// each call that attn2d.torch makes, and for gathering its rows and combining its results.
double block_seconds(const Topology& topology, Pass pass, const Buffer& queries, const Buffer& keys,
                     const Workload& workload);

/// The calls of an attention kernel that it takes.
int call_count(const Topology& topology, const Buffer& queries, const Buffer& keys,
               const Workload& workload);

}  // namespace attn2d
