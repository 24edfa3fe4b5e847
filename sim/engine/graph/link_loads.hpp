#pragma once

#include <span>
#include <vector>

#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// How long meetings take from the loads on their links, without following rates over time. It
/// rests on fair sharing: while a flow lasts, no other flow moves more bytes than it does.
class StaticLoads {
 public:
  /// Each transfer shares its links with those at the same place in its step and stream.
  explicit StaticLoads(const TaskGraph& graph);

  bool streams_share_links() const;
  /// Adds the sharing between meetings of different streams that overlap at these times.
  void add_overlaps(std::span<const TimeSpan> meeting_spans);

  std::vector<double> meeting_seconds() const;

 private:
  /// What one meeting puts on one link, over all its rounds.
  struct Load {
    int meeting = 0;
    int link = 0;
    int flows = 0;
    double bytes = 0;
    double largest_flow_bytes = 0;
    double latency_s = 0;
    double shared_bytes = 0;  ///< all that the link moves until the meeting's last flow ends
  };

  void add_turn(std::span<const int> meetings);
  void add_loads(int meeting);

  const TaskGraph& graph_;
  std::vector<Load> loads_;
  std::vector<double> uncontended_s_;  ///< for each meeting, at its connections' caps
  // Scratch, for each link.
  std::vector<int> latest_load_;
  std::vector<Load> turn_total_;
};

/// The bytes over each link, where step s counts step_weights[s] times.
std::vector<double> link_bytes(const TaskGraph& graph, std::span<const double> step_weights);

}  // namespace attn2d
