#include "attn2d/sim/packs/dynamic_groups.hpp"

#include <algorithm>
#include <limits>

namespace attn2d {
namespace {

/// A rank may get so many times the work of a full load of the micro-batch's longest document.
constexpr double kMostWorkOverLongest = 1.05;

/// One micro-batch, filled with documents from the longest down.
class MicroBatch {
 public:
  MicroBatch(int ranks, std::int64_t rank_tokens, std::int64_t longest)
      : free_ranks_(ranks),
        rank_tokens_(rank_tokens),
        most_work_(static_cast<double>(longest) * static_cast<double>(rank_tokens) *
                   kMostWorkOverLongest) {
    for (int size = 1; size < ranks && ranks % size == 0; size *= 2) sizes_.push_back(size);
    sizes_.push_back(ranks);
  }

  /// The first document gets the fewest ranks that hold it. Another goes where it leaves the
  /// busiest rank least busy, and of those places to the smallest group.
  bool add(std::int64_t length) {
    double best_work = std::numeric_limits<double>::infinity();
    std::size_t best = 0;
    int best_size = 0;
    for (const int size : sizes_) {
      if (groups_.empty() && best_size > 0) break;
      for (std::size_t index = 0; index <= groups_.size(); ++index) {
        const bool is_new = index == groups_.size();
        if (is_new ? size > free_ranks_ : groups_[index].ranks != size) continue;
        const Load load = (is_new ? Load() : loads_[index]).with(length, size);
        const double work = std::max(busiest_work_, load.work);
        if (load.tokens > size * rank_tokens_ || work > most_work_ || work >= best_work) continue;
        best_work = work;
        best = index;
        best_size = size;
      }
    }
    if (best_size == 0) return false;
    if (best == groups_.size()) {
      groups_.push_back({best_size, {}});
      loads_.emplace_back();
      free_ranks_ -= best_size;
    }
    groups_[best].documents.push_back(length);
    loads_[best] = loads_[best].with(length, best_size);
    busiest_work_ = best_work;
    return true;
  }

  /// Widens the smallest groups until no rank is idle. Empty if that cannot be done.
  std::vector<DynamicGroup> finish() {
    while (free_ranks_ > 0) {
      DynamicGroup& smallest = *std::ranges::min_element(groups_, {}, &DynamicGroup::ranks);
      const int wider = *std::ranges::upper_bound(sizes_, smallest.ranks);
      free_ranks_ -= wider - smallest.ranks;
      if (free_ranks_ < 0) return {};
      smallest.ranks = wider;
    }
    return std::move(groups_);
  }

 private:
  struct Load {
    std::int64_t tokens = 0;
    double work = 0;  ///< of each rank

    Load with(std::int64_t length, int ranks) const {
      return {tokens + length, work + static_cast<double>(length * length) / ranks};
    }
  };

  std::vector<int> sizes_;
  std::vector<DynamicGroup> groups_;
  std::vector<Load> loads_;
  int free_ranks_;
  std::int64_t rank_tokens_;
  double most_work_;
  double busiest_work_ = 0;
};

}  // namespace

std::vector<std::vector<DynamicGroup>> dynamic_groups(Pack documents, int ranks,
                                                      std::int64_t rank_tokens) {
  std::ranges::sort(documents, std::greater());
  std::vector<std::vector<DynamicGroup>> micro_batches;
  while (!documents.empty()) {
    MicroBatch micro_batch(ranks, rank_tokens, documents.front());
    Pack left;
    for (const std::int64_t length : documents) {
      if (!micro_batch.add(length)) left.push_back(length);
    }
    std::vector<DynamicGroup> groups = micro_batch.finish();
    if (groups.empty()) {
      // All the ranks then form one group, which takes what it can hold.
      groups = {{ranks, {}}};
      left.clear();
      std::int64_t room = ranks * rank_tokens;
      for (const std::int64_t length : documents) {
        const bool fits = length <= room;
        (fits ? groups.front().documents : left).push_back(length);
        if (fits) room -= length;
      }
    }
    micro_batches.push_back(std::move(groups));
    documents = std::move(left);
  }
  return micro_batches;
}

}  // namespace attn2d
