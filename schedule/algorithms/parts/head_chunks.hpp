#pragma once

#include <vector>

#include "attn2d/schedule/algorithms/parts/head_axis.hpp"

namespace attn2d {

/// Cuts a rank's heads into chunks of about `size` query heads. A round is the whole kv heads that
/// travel together; where `size` is less than one kv head's queries, a round has several chunks.
class HeadChunks {
 public:
  /// `load` makes the counts equal on all ranks, so the last chunks of some may be empty.
  HeadChunks(HeadRange heads, int group_size, int size, HeadLoad load);

  int rounds() const { return rounds_; }
  int per_round() const { return per_round_; }
  /// Both are empty past the end. Chunks are numbered through all rounds.
  HeadRange round(int index) const;
  HeadRange chunk(int index) const;

 private:
  HeadRange heads_;
  int first_head_;  ///< of the first kv head's group
  int round_size_;
  int chunk_size_;
  int rounds_;
  int per_round_;
};

OptionInfo head_chunk_option();
/// The chunk size that cuts the load into about this many chunks.
int head_chunk_size(HeadLoad load, int group_size, int chunks);
/// The distinct sizes for a spread of chunk counts from 1 to 32, the largest size first.
std::vector<int> head_chunk_sizes(HeadLoad load, int group_size);

}  // namespace attn2d
