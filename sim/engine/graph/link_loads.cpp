#include "attn2d/sim/engine/graph/link_loads.hpp"

#include <algorithm>
#include <utility>

#include "attn2d/sim/engine/graph/grouping.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

StaticLoads::StaticLoads(const TaskGraph& graph)
    : graph_(graph),
      uncontended_s_(graph.meetings.size()),
      latest_load_(graph.link_bytes_per_s.size(), -1),
      turn_total_(graph.link_bytes_per_s.size()) {
  std::size_t hops = 0;
  for (const Meeting& meeting : graph.meetings) {
    const auto flows = graph.flows_of(graph.bundles[meeting.bundle]);
    if (!flows.empty()) hops += flows.size() * graph.route_of(flows.back()).size();
  }
  loads_.reserve(std::min<std::size_t>(hops, 1 << 24));  // what is never touched costs nothing
  const Grouping by_step(graph.meetings.size(), graph.steps,
                         [&](std::size_t meeting) { return graph.meetings[meeting].step; });
  const auto turn_of = [&](int meeting) {
    return std::pair(graph.meetings[meeting].stream, graph.meetings[meeting].turn);
  };
  for (int step = 0; step < graph.steps; ++step) {
    std::vector<int> meetings(by_step[step].begin(), by_step[step].end());
    std::ranges::stable_sort(meetings, {}, turn_of);
    for (auto first = meetings.begin(); first != meetings.end();) {
      const auto end =
          std::ranges::upper_bound(first, meetings.end(), turn_of(*first), {}, turn_of);
      add_turn({first, end});
      first = end;
    }
  }
}

void StaticLoads::add_turn(std::span<const int> meetings) {
  const std::size_t first_load = loads_.size();
  for (const int meeting : meetings) add_loads(meeting);
  const std::span<Load> loads = std::span(loads_).subspan(first_load);
  for (const Load& load : loads) {
    turn_total_[load.link].bytes += load.bytes;
    turn_total_[load.link].flows += load.flows;
  }
  for (Load& load : loads) {
    const Load& total = turn_total_[load.link];
    load.shared_bytes = std::min(total.bytes, load.largest_flow_bytes * total.flows);
  }
  for (const Load& load : loads) turn_total_[load.link] = {};
}

void StaticLoads::add_loads(int meeting) {
  const Bundle& bundle = graph_.bundles[graph_.meetings[meeting].bundle];
  const int first_load = static_cast<int>(loads_.size());
  for (const RoutedFlow& flow : graph_.flows_of(bundle)) {
    const double bytes = flow.bytes * bundle.rounds;
    const double latency_s = flow.latency_s * bundle.rounds;
    uncontended_s_[meeting] =
        std::max(uncontended_s_[meeting], latency_s + bytes / flow.max_bytes_per_s);
    if (bytes == 0) continue;
    for (const int link : graph_.route_of(flow)) {
      if (graph_.link_bytes_per_s[link] == kUnlimited) continue;
      if (latest_load_[link] < first_load) {
        latest_load_[link] = static_cast<int>(loads_.size());
        loads_.push_back({.meeting = meeting, .link = link, .latency_s = latency_s});
      }
      Load& load = loads_[latest_load_[link]];
      ++load.flows;
      load.bytes += bytes;
      load.largest_flow_bytes = std::max(load.largest_flow_bytes, bytes);
    }
  }
}

bool StaticLoads::streams_share_links() const {
  const auto stream_of = [&](const Load& load) { return graph_.meetings[load.meeting].stream; };
  return std::ranges::any_of(loads_, [&](const Load& load) {
    return stream_of(load) != stream_of(loads_[latest_load_[load.link]]);
  });
}

void StaticLoads::add_overlaps(std::span<const TimeSpan> meeting_spans) {
  const Grouping by_link(loads_.size(), graph_.link_bytes_per_s.size(),
                         [&](std::size_t load) { return loads_[load].link; });
  struct Use {
    TimeSpan span;
    Stream stream;
    Load* load;
  };
  std::vector<Use> uses;
  for (std::size_t link = 0; link < graph_.link_bytes_per_s.size(); ++link) {
    uses.clear();
    for (const int index : by_link[link]) {
      Load& load = loads_[index];
      uses.push_back({meeting_spans[load.meeting], graph_.meetings[load.meeting].stream, &load});
    }
    std::ranges::sort(uses, {}, [](const Use& use) { return use.span.start_s; });
    for (auto first = uses.begin(); first != uses.end(); ++first) {
      for (auto second = first + 1; second != uses.end(); ++second) {
        const double overlap_s = first->span.end_s - second->span.start_s;
        if (overlap_s <= 0) break;
        if (second->stream == first->stream) continue;
        Load &earlier = *first->load, &later = *second->load;
        const double left = overlap_s / (first->span.end_s - first->span.start_s);
        earlier.shared_bytes +=
            std::min(later.bytes, left * earlier.largest_flow_bytes * later.flows);
        later.shared_bytes +=
            std::min(left * earlier.bytes, later.largest_flow_bytes * earlier.flows);
      }
    }
  }
}

std::vector<double> StaticLoads::meeting_seconds() const {
  std::vector<double> seconds = uncontended_s_;
  for (const Load& load : loads_) {
    seconds[load.meeting] =
        std::max(seconds[load.meeting],
                 load.latency_s + load.shared_bytes / graph_.link_bytes_per_s[load.link]);
  }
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
