#include "attn2d/sim/engine/graph/messages.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/limits.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// Sender, receiver and stream as one number, which sorts faster than three.
std::int64_t channel_of(const MessageEnd& end) {
  return (end.from * kMaxSimulatedGpus + end.to) * kStreamCount + static_cast<int>(end.stream);
}

void require_same_messages(const std::vector<MessageEnd>& ends,
                           const std::vector<MessageEnd>& others) {
  const auto message_of = [](const MessageEnd& end) {
    return std::pair(channel_of(end), end.bytes);
  };
  const auto [end, other] = std::ranges::mismatch(ends, others, {}, message_of, message_of);
  if (end == ends.end() && other == others.end()) return;
  const bool other_first =
      end == ends.end() || (other != others.end() && channel_of(*other) < channel_of(*end));
  const MessageEnd& odd = other_first ? *other : *end;
  throw RunError(fmt::format(
      "the schedule is wrong: a message of {} bytes from GPU {} to GPU {} has no matching end",
      odd.bytes, odd.from, odd.to));
}

}  // namespace

MessageMatcher::MessageMatcher(GraphBuilder& builder, const Network& network,
                               std::span<const int> gpus)
    : builder_(builder), network_(network), included_(network.gpus()), awaiting_(network.gpus()) {
  for (const int gpu : gpus) included_[gpu] = true;
}

void MessageMatcher::add(int gpu, const std::vector<MessageEnd>& ends) {
  stop_if_asked();
  std::vector<MessageEnd> with_earlier, with_absent;
  for (const MessageEnd& end : ends) {
    const int peer = end.from == gpu ? end.to : end.from;
    if (peer < 0 || peer >= network_.gpus()) {
      throw RunError(fmt::format("the schedule is wrong: GPU {} has no peer {}", gpu, peer));
    }
    if (!included_[peer]) {
      with_absent.push_back(end);
    } else {
      (peer > gpu ? awaiting_[peer] : with_earlier).push_back(end);
    }
  }
  std::vector<MessageEnd> at_earlier = std::move(awaiting_[gpu]);
  for (std::vector<MessageEnd>* list : {&with_earlier, &at_earlier, &with_absent}) {
    std::ranges::stable_sort(*list, {}, [](const MessageEnd& end) { return channel_of(end); });
  }
  require_same_messages(with_earlier, at_earlier);
  add_meetings(with_earlier, at_earlier);
  add_meetings(with_absent, {});
}

void MessageMatcher::add_meetings(std::span<const MessageEnd> ends,
                                  std::span<const MessageEnd> others) {
  const auto same_connection = [&](std::size_t left, std::size_t right) {
    return channel_of(ends[left]) == channel_of(ends[right]) &&
           ends[left].task == ends[right].task &&
           (others.empty() || others[left].task == others[right].task);
  };
  for (std::size_t first = 0, next = 0; first < ends.size(); first = next) {
    const MessageEnd& end = ends[first];
    Send send{0, 0, end.group_size, end.stream != Stream::kCompute};
    for (; next < ends.size() && same_connection(first, next); ++next) {
      send.bytes += static_cast<double>(ends[next].bytes);
      ++send.buffers;
    }
    const Flow flow = send_flow(network_, end.from, end.to, send);
    const int meeting = builder_.add_meeting(builder_.add_bundle({&flow, 1}), end.task, end.turn);
    if (!others.empty()) builder_.attend(meeting, others[first].task, others[first].turn);
  }
}

}  // namespace attn2d
