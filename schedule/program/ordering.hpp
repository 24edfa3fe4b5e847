#pragma once

#include <array>
#include <vector>

#include "attn2d/schedule/program/operation.hpp"

namespace attn2d {

inline constexpr int kNoOperation = -1;

/// For each stream, the index of the operation there that must end first, or kNoOperation. The
/// entry for an operation's own stream is always kNoOperation: a stream keeps its order anyway.
using Waits = std::array<int, kStreamCount>;

/// Derives the order between streams from the slots that operations read and write.
class StreamOrder {
 public:
  explicit StreamOrder(int slot_count);

  /// Call once for each operation of a pass, in program order; they are numbered from 0.
  /// Leaves out waits that an earlier operation of the same stream has made.
  Waits add(const Operation& operation);

  // The same in parts: `use` each slot, and then `close`.
  void use(Stream stream, int slot, Access access);
  Waits close(Stream stream);

  void add_slot();
  /// The stream's next operation will come after every use of the slot so far.
  void follow_uses(Stream stream, int slot) { follow(stream, last_uses(slot)); }
  const Waits& last_uses(int slot) const { return slots_.at(slot).last_use; }

 private:
  void follow(Stream stream, const Waits& earlier);

  struct SlotUse {
    Waits last_write, last_use;
  };
  std::vector<SlotUse> slots_;
  std::array<Waits, kStreamCount> to_wait_, already_waited_;
  int next_index_ = 0;
};

}  // namespace attn2d
