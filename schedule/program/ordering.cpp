#include "attn2d/schedule/program/ordering.hpp"

#include <algorithm>

namespace attn2d {
namespace {

constexpr Waits kNoWaits{kNoOperation, kNoOperation, kNoOperation};

}  // namespace

StreamOrder::StreamOrder(int slot_count) : slots_(slot_count, {kNoWaits, kNoWaits}) {
  already_waited_.fill(kNoWaits);
}

Waits StreamOrder::add(const Operation& operation) {
  struct {
    Waits waits = kNoWaits;
    int index;
    std::size_t stream;
  } current{.index = next_index_++, .stream = static_cast<std::size_t>(operation.stream)};

  for_each_buffer(operation, [this, &current](const Buffer& buffer, Access access) {
    SlotUse& slot = slots_.at(buffer.slot);
    const Waits& earlier = access == Access::kRead ? slot.last_write : slot.last_use;
    for (int other = 0; other < kStreamCount; ++other) {
      current.waits[other] = std::max(current.waits[other], earlier[other]);
    }
    slot.last_use[current.stream] = current.index;
    if (access == Access::kWrite) slot.last_write[current.stream] = current.index;
  });

  current.waits[current.stream] = kNoOperation;
  Waits& waited = already_waited_[current.stream];
  for (int other = 0; other < kStreamCount; ++other) {
    if (current.waits[other] <= waited[other]) {
      current.waits[other] = kNoOperation;
    } else {
      waited[other] = current.waits[other];
    }
  }
  return current.waits;
}

}  // namespace attn2d
