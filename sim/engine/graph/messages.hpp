#pragma once

#include <span>
#include <vector>

#include "attn2d/sim/engine/graph/graph_builder.hpp"

namespace attn2d {

/// One buffer of an Exchange, as one of its two ends sees it.
struct MessageEnd {
  int from = 0;  ///< GPUs
  int to = 0;
  Stream stream = Stream::kCompute;
  int task = 0;
  int turn = 0;  ///< see Meeting
  int group_size = 0;
  std::int64_t bytes = 0;
};

/// Pairs sends with receives, in order for each peer and stream, and makes meetings of them.
class MessageMatcher {
 public:
  /// `gpus` are those that will be added, in ascending order.
  MessageMatcher(GraphBuilder& builder, const Network& network, std::span<const int> gpus);

  /// All the ends of one GPU, in program order.
  void add(int gpu, const std::vector<MessageEnd>& ends);

 private:
  /// `others` are the same messages at the peers, or empty where those are left out of the graph.
  void add_meetings(std::span<const MessageEnd> ends, std::span<const MessageEnd> others);

  GraphBuilder& builder_;
  const Network& network_;
  std::vector<bool> included_;
  /// For each GPU, the ends that earlier GPUs have of its messages.
  std::vector<std::vector<MessageEnd>> awaiting_;
};

}  // namespace attn2d
