#include "attn2d/schedule/program/ordering.hpp"

#include <gtest/gtest.h>

namespace attn2d::schedule_test {
namespace {

Operation slot_copy(Stream stream, int from, int to) {
  return {stream, Copy{{.slot = from}, {.slot = to}}};
}

constexpr int kNone = kNoOperation;

TEST(StreamOrder, ReadersOfOneSlotDoNotWait) {
  StreamOrder order(3);
  order.add(slot_copy(Stream::kCompute, 0, 1));
  EXPECT_EQ(order.add(slot_copy(Stream::kCommunication, 0, 2)), (Waits{kNone, kNone, kNone}));
}

TEST(StreamOrder, EveryHazardWaits) {
  StreamOrder order(6);
  order.add(slot_copy(Stream::kCompute, 0, 1));
  EXPECT_EQ(order.add(slot_copy(Stream::kCommunication, 1, 2)), (Waits{0, kNone, kNone}))
      << "read after write";
  EXPECT_EQ(order.add(slot_copy(Stream::kCompute, 3, 1)), (Waits{kNone, 1, kNone}))
      << "write after read";
  EXPECT_EQ(order.add(slot_copy(Stream::kSide, 4, 2)), (Waits{kNone, 1, kNone}))
      << "write after write";
}

TEST(StreamOrder, AStreamDoesNotRepeatAWait) {
  StreamOrder order(4);
  order.add(slot_copy(Stream::kCompute, 0, 1));
  order.add(slot_copy(Stream::kCommunication, 1, 2));
  EXPECT_EQ(order.add(slot_copy(Stream::kCommunication, 1, 3)), (Waits{kNone, kNone, kNone}));
}

}  // namespace
}  // namespace attn2d::schedule_test
