#include "attn2d/schedule/program/ordering.hpp"

#include <algorithm>

namespace attn2d {
namespace {

constexpr Waits kNoWaits{kNoOperation, kNoOperation, kNoOperation};

}  // namespace

StreamOrder::StreamOrder(int slot_count) : slots_(slot_count, {kNoWaits, kNoWaits}) {
  to_wait_.fill(kNoWaits);
  already_waited_.fill(kNoWaits);
}

Waits StreamOrder::add(const Operation& operation) {
  for_each_buffer(operation, [this, &operation](const Buffer& buffer, Access access) {
    use(operation.stream, buffer.slot, access);
  });
  return close(operation.stream);
}

void StreamOrder::use(Stream stream, int slot, Access access) {
  SlotUse& uses = slots_.at(slot);
  follow(stream, access == Access::kRead ? uses.last_write : uses.last_use);
  uses.last_use[static_cast<int>(stream)] = next_index_;
  if (access == Access::kWrite) uses.last_write[static_cast<int>(stream)] = next_index_;
}

Waits StreamOrder::close(Stream stream) {
  const auto own = static_cast<int>(stream);
  Waits waits = kNoWaits;
  for (int other = 0; other < kStreamCount; ++other) {
    if (other == own || to_wait_[own][other] <= already_waited_[own][other]) continue;
    waits[other] = already_waited_[own][other] = to_wait_[own][other];
  }
  ++next_index_;
  return waits;
}

void StreamOrder::add_slot() { slots_.push_back({kNoWaits, kNoWaits}); }

void StreamOrder::follow(Stream stream, const Waits& earlier) {
  Waits& waits = to_wait_[static_cast<int>(stream)];
  std::ranges::transform(waits, earlier, waits.begin(), std::ranges::max);
}

}  // namespace attn2d
