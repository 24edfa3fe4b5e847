#pragma once

#include "attn2d/schedule/program/workload.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// One causal layer of GPT-3 175B.
inline Workload benchmark_workload(const Topology& topology, int ranks, std::int64_t seq) {
  return {.seq = seq,
          .heads = 96,
          .kv_heads = 96,
          .head_dim = 128,
          .v_head_dim = 128,
          .ranks = ranks,
          .ranks_per_node = topology.node.gpus};
}

}  // namespace attn2d
