#pragma once

#include <vector>

#include "attn2d/schedule/algorithms/packed/pack_layout.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d::packed {

/// All heads of the tokens that a rank hosts: where a pass finds its inputs and leaves its results.
struct Hosted {
  Block queries;        ///< {Q} forward, and {dO, LSE, delta} backward
  Block keys;           ///< {K, V}
  Block query_results;  ///< {O, LSE} forward, and {dQ} backward
  Block key_results;    ///< {dK, dV}, cleared
};

/// One rank's part in one job. Tokens go to the heads' owners, then queries along the rows and keys
/// along the columns; results come back the same way. There is a kernel for each segment.
/// Transfers within a node and between nodes each have a stream, so that neither waits behind the
/// other.
class JobSteps {
 public:
  JobSteps(ProgramBuilder& builder, const Job& job, int ranks_per_node);

  const Job& job() const { return job_; }
  /// Forward, before `fetch`: the keys' first hop, for which the long way to the rows waits.
  void start_keys(const Hosted& hosted);
  /// Starts all the transfers that the pass's kernels need.
  void fetch(Pass pass, const Hosted& hosted);
  /// Runs the kernels, and starts each result on its way once it is whole.
  void attend_forward(const Hosted& hosted);
  void attend_backward(const Hosted& hosted);

 private:
  /// An all-to-all, as it runs on the way to the kernel.
  struct Hop {
    RankGroup group;
    std::function<Shard(int from, int to)> piece;
  };
  /// The way of one segment's queries, or keys.
  struct Way {
    Hop heads, line;
    Shard at_cell, at_kernel;
  };
  Hop head_hop(const JobTokens& side, int segment) const;
  Way query_way(int segment) const;
  Way key_way(int segment) const;

  Steps transfers_for(const Hop& hop) const;
  Block to_cell(const Block& hosted, const Way& way);
  Block to_kernel(const Block& cell, const Way& way);
  void send_back(Block results, const Way& way, const Block& hosted);
  /// The type in which a result starts back.
  DataType query_result_type() const;

  ProgramBuilder& builder_;
  const Job& job_;
  int ranks_per_node_;
  int member_, column_, row_;
  HeadRange heads_;
  // By segment. Queries descend: under a causal mask the late ones bring most work.
  std::vector<Way> query_ways_, key_ways_;
  std::vector<Block> q_, kv_, incoming_;
};

}  // namespace attn2d::packed
