#include "attn2d/schedule/algorithms/parts/head_chunks.hpp"

#include <algorithm>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {

HeadChunks::HeadChunks(HeadRange heads, int group_size, int size, HeadLoad load)
    : heads_(heads), first_head_(heads.begin / group_size * group_size) {
  const int kv_per_round = size >= load.heads ? load.kv_heads : std::max(1, size / group_size);
  round_size_ = kv_per_round * group_size;
  chunk_size_ = size >= load.heads ? round_size_ : std::min(size, round_size_);
  rounds_ = divide_up(load.kv_heads, kv_per_round);
  per_round_ = divide_up(std::min(round_size_, load.heads), chunk_size_);
}

HeadRange HeadChunks::round(int index) const {
  const int begin = first_head_ + index * round_size_;
  return common_heads(heads_, {begin, begin + round_size_});
}

HeadRange HeadChunks::chunk(int index) const {
  const HeadRange whole_round = round(index / per_round_);
  const int begin = whole_round.begin + index % per_round_ * chunk_size_;
  return common_heads(whole_round, {begin, begin + chunk_size_});
}

OptionInfo head_chunk_option() {
  return {.name = "head-chunk",
          .form = OptionInfo::Form::kCount,
          .help = "query heads gathered at a time, which overlaps transfers and bounds memory"};
}

int head_chunk_size(HeadLoad load, int group_size, int chunks) {
  const int size = divide_up(load.heads, chunks);
  return size > group_size ? std::min(load.heads, divide_up(size, group_size) * group_size) : size;
}

std::vector<int> head_chunk_sizes(HeadLoad load, int group_size) {
  std::vector<int> sizes;
  for (const int chunks : {1, 2, 3, 4, 6, 8, 12, 16, 32}) {
    sizes.push_back(head_chunk_size(load, group_size, chunks));
  }
  sizes.erase(std::unique(sizes.begin(), sizes.end()), sizes.end());
  return sizes;
}

}  // namespace attn2d
