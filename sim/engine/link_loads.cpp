#include "attn2d/sim/engine/link_loads.hpp"

#include <algorithm>
#include <array>
#include <tuple>

#include "attn2d/sim/engine/grouping.hpp"

namespace attn2d {
namespace {

class StaticSharing {
 public:
  explicit StaticSharing(const TaskGraph& graph)
      : graph_(graph), loads_(graph.link_bytes_per_s.size()) {}

  void time_step(std::span<const int> step, std::vector<double>& seconds) {
    std::vector<int> meetings(step.begin(), step.end());
    const auto turn_of = [&](int index) {
      return std::tuple(graph_.meetings[index].stream, graph_.meetings[index].turn);
    };
    std::ranges::sort(meetings, {}, turn_of);

    for_each_load(meetings,
                  [](Load& load, int stream, double bytes) { load.step_bytes[stream] += bytes; });
    for (auto first = meetings.begin(); first != meetings.end();) {
      const auto end =
          std::ranges::upper_bound(first, meetings.end(), turn_of(*first), {}, turn_of);
      time_turn({first, end}, seconds);
      first = end;
    }
    for_each_load(meetings, [](Load& load, int, double) { load = {}; });
  }

 private:
  struct Load {
    std::array<double, kStreamCount> step_bytes{};
    double turn_bytes = 0;
    int turn_flows = 0;
  };

  template <typename Visit>
  void for_each_load(std::span<const int> meetings, Visit visit) {
    for (const int index : meetings) {
      const Meeting& meeting = graph_.meetings[index];
      const Bundle& bundle = graph_.bundles[meeting.bundle];
      for (const RoutedFlow& flow : graph_.flows_of(bundle)) {
        for (const int link : graph_.route_of(flow)) {
          visit(loads_[link], static_cast<int>(meeting.stream), flow.bytes * bundle.rounds);
        }
      }
    }
  }

  void time_turn(std::span<const int> meetings, std::vector<double>& seconds) {
    for_each_load(meetings, [](Load& load, int, double bytes) {
      load.turn_bytes += bytes;
      ++load.turn_flows;
    });
    for (const int index : meetings) {
      const Meeting& meeting = graph_.meetings[index];
      const Bundle& bundle = graph_.bundles[meeting.bundle];
      for (const RoutedFlow& flow : graph_.flows_of(bundle)) {
        const double moving_s = moving_seconds(flow, flow.bytes * bundle.rounds, meeting.stream);
        seconds[index] = std::max(seconds[index], flow.latency_s * bundle.rounds + moving_s);
      }
    }
    for_each_load(meetings, [](Load& load, int, double) {
      load.turn_bytes = 0;
      load.turn_flows = 0;
    });
  }

  /// Under fair sharing, nothing moves more bytes than a flow does while that flow lasts.
  double moving_seconds(const RoutedFlow& flow, double bytes, Stream stream) const {
    if (bytes == 0) return 0;
    double seconds = bytes / flow.max_bytes_per_s;
    for (const int link : graph_.route_of(flow)) {
      const Load& load = loads_[link];
      const double own_stream_bytes = load.step_bytes[static_cast<int>(stream)];
      double crowding = 0;
      for (const double stream_bytes : load.step_bytes) {
        crowding += std::min(1.0, stream_bytes / own_stream_bytes);
      }
      const double shared_bytes = std::min(load.turn_bytes, bytes * load.turn_flows) * crowding;
      seconds = std::max(seconds, shared_bytes / graph_.link_bytes_per_s[link]);
    }
    return seconds;
  }

  const TaskGraph& graph_;
  std::vector<Load> loads_;
};

}  // namespace

std::vector<double> static_meeting_seconds(const TaskGraph& graph) {
  const Grouping by_step(graph.meetings.size(), graph.steps,
                         [&](std::size_t meeting) { return graph.meetings[meeting].step; });
  std::vector<double> seconds(graph.meetings.size());
  StaticSharing sharing(graph);
  for (int step = 0; step < graph.steps; ++step) sharing.time_step(by_step[step], seconds);
  return seconds;
}

std::vector<double> link_bytes(const TaskGraph& graph, std::span<const double> step_weights) {
  std::vector<double> runs(graph.bundles.size());
  for (const Meeting& meeting : graph.meetings) runs[meeting.bundle] += step_weights[meeting.step];
  std::vector<double> bytes(graph.link_bytes_per_s.size());
  for (std::size_t index = 0; index < runs.size(); ++index) {
    const Bundle& bundle = graph.bundles[index];
    for (const RoutedFlow& flow : graph.flows_of(bundle)) {
      for (const int link : graph.route_of(flow)) {
        bytes[link] += flow.bytes * bundle.rounds * runs[index];
      }
    }
  }
  return bytes;
}

}  // namespace attn2d
