#include "attn2d/schedule/lower/arena.hpp"

#include <algorithm>
#include <array>
#include <random>
#include <utility>

namespace attn2d::lowered {
namespace {

struct ArenaBlock {
  int allocation, born, dies;
  std::int64_t bytes;
  std::int64_t offset = 0;

  std::int64_t end() const { return offset + bytes; }
};

/// Puts each in turn as low as it fits, and returns the bytes that all take.
std::int64_t place_in_order(std::vector<ArenaBlock>& blocks) {
  std::vector<ArenaBlock> by_offset;
  std::int64_t bytes = 0;
  for (ArenaBlock& block : blocks) {
    block.offset = 0;
    for (const ArenaBlock& other : by_offset) {
      if (other.offset >= block.end()) break;
      if (other.born < block.dies && block.born < other.dies) {
        block.offset = std::max(block.offset, other.end());
      }
    }
    by_offset.insert(std::ranges::upper_bound(by_offset, block.offset, {}, &ArenaBlock::offset),
                     block);
    bytes = std::max(bytes, block.end());
  }
  return bytes;
}

using PlacingKey = std::pair<std::int64_t, std::int64_t>;
constexpr std::array<PlacingKey (*)(const ArenaBlock&), 4> kPlacingOrders{
    [](const ArenaBlock& block) {
      return PlacingKey{block.born - block.dies, -block.bytes};
    },
    [](const ArenaBlock& block) {
      return PlacingKey{-block.dies, block.born};
    },
    [](const ArenaBlock& block) {
      return PlacingKey{block.born, -block.dies};
    },
    [](const ArenaBlock& block) {
      return PlacingKey{-block.bytes, block.born - block.dies};
    }};

}  // namespace

Arena place_in_arena(const RankPlan& plan) {
  std::vector<ArenaBlock> blocks;
  for (int index = 0; index < std::ssize(plan.allocations); ++index) {
    const Allocation& allocation = plan.allocations[index];
    if (allocation.born == kNone || allocation.elements == 0) continue;
    blocks.push_back({index, allocation.born, allocation.dies, allocation.bytes()});
  }
  // A try takes time in the square of the blocks.
  constexpr std::int64_t kEffort = 20'000'000;
  constexpr std::int64_t kMostTries = 200;
  const std::int64_t tries = std::clamp<std::int64_t>(
      kEffort / (1 + std::ssize(blocks) * std::ssize(blocks)), 1, kMostTries);
  const std::int64_t peak = plan.peak_bytes();

  std::minstd_rand random;
  Arena best{std::vector<std::int64_t>(plan.allocations.size()), kNone};
  for (const auto key : kPlacingOrders) {
    std::ranges::stable_sort(blocks, {}, key);
    for (std::int64_t attempt = 0; attempt < tries && best.bytes != peak; ++attempt) {
      const std::int64_t bytes = place_in_order(blocks);
      if (best.bytes == kNone || bytes < best.bytes) {
        best.bytes = bytes;
        for (const ArenaBlock& block : blocks) best.offsets[block.allocation] = block.offset;
      }
      // Those that did not fit go first in the next try. A random swap keeps that from cycling.
      if (bytes == peak) break;
      std::swap(blocks[attempt % blocks.size()], blocks[random() % blocks.size()]);
      std::stable_partition(blocks.begin(), blocks.end(),
                            [&](const ArenaBlock& block) { return block.end() > peak; });
    }
  }
  return best;
}

}  // namespace attn2d::lowered
