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

/// One rank's part in one job. A segment's tokens go to the heads' owners, then queries along the
/// rows and keys along the columns; results come back the same way. Forward, segments ascend and
/// the keys add up. Backward they descend, so that a segment's dK and dV are whole after its
/// kernel.
/// Head groups mostly lie within a node and lines across nodes, so each has a stream of its own.
class JobSteps {
 public:
  JobSteps(ProgramBuilder& builder, const Job& job);

  const Job& job() const { return job_; }
  /// Starts the transfers for the pass's kernel number `wave`, if the job has one.
  void fetch(Pass pass, int wave, const Hosted& hosted);
  /// Runs that kernel, and starts its results on their way.
  void attend(Pass pass, int wave, const Hosted& hosted);

 private:
  /// An all-to-all, as it runs on the way to the kernel.
  struct Hop {
    RankGroup group;
    std::function<Shard(int from, int to)> piece;
  };
  Hop head_hop(int segment) const;
  Hop row_hop(int segment) const;
  Hop column_hop(int segment) const;

  Shard cell_shard(int segment) const;
  Shard query_shard(int segment) const;
  /// The keys of this segment and of all before it.
  Shard key_shard(int segment) const;

  Block fetched(const Block& hosted, int segment, const Hop& line, const Shard& at_kernel);
  void send_back(Block results, int segment, const Hop& line, const Block& hosted);

  ProgramBuilder& builder_;
  const Job& job_;
  int member_, column_, row_;
  HeadRange heads_;
  std::vector<Block> q_, kv_, incoming_;  ///< by segment
  Block later_dkv_;
};

}  // namespace attn2d::packed
