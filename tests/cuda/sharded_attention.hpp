#pragma once

#include <map>
#include <vector>

#include "attn2d/schedule/program/buffer.hpp"
#include "cuda/emulated_gpu.hpp"

namespace attn2d {

/// A workload with random inputs on an emulated GPU, computed block by block with the CUDA kernels
/// alone, as ranks would.
class ShardedAttention {
 public:
  explicit ShardedAttention(Workload workload, std::uint64_t seed = 1);

  /// The whole tensor. Inputs may be changed before a run.
  const TensorView& operator[](Tensor tensor) const { return whole_.at(tensor); }
  const emulator::Statistics& statistics() const { return gpu_.statistics(); }

  /// One launch for each shard of queries against each set of keys. Each list covers the workload
  /// once. The attention kernels write `partial_type`.
  void run(const std::vector<Shard>& queries, const std::vector<TokenSet>& keys,
           DataType partial_type);
  /// As one block, in the workload's type.
  void run();

  /// Fails the test unless all five results are the fp64 reference's, to the rounding of the type.
  void expect_reference_results() const;

 private:
  TensorView make(Tensor tensor, const Shard& shard, DataType type);
  TensorView packed(Tensor tensor, const Shard& shard);
  void add_to_whole(Tensor tensor, const TensorView& part, const TokenSet& tokens);
  AttentionInputs inputs_of(const Shard& queries, const Shard& keys);
  void forward_block(const Shard& queries, const Shard& keys, DataType partial_type);
  void backward_block(const Shard& queries, const Shard& keys, DataType partial_type);

  Workload workload_;
  Shard everything_;
  EmulatedGpu gpu_;
  std::map<Tensor, TensorView> whole_;
};

}  // namespace attn2d
