#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "attn2d/schedule/program/ordering.hpp"

// One pass of a schedule with all its costs filled in: what every engine reads.
namespace attn2d {

/// One iteration of one of a pass's loops.
struct LoopStep {
  int loop = 0;
  int iteration = 0;
};

enum class TaskKind : std::uint8_t {
  kKernel,    ///< takes `seconds`, and longer while its rank communicates
  kStaging,   ///< a collective's copy: takes `seconds`, and counts as communicating
  kTransfer,  ///< ends with the last of the meetings that it attends
};

inline constexpr Waits kNoWaits = {kNoOperation, kNoOperation, kNoOperation};

struct Task {
  double seconds = 0;
  Waits waits = kNoWaits;  ///< indices into TaskGraph::tasks
  int step = 0;            ///< which of the graph's loop steps it belongs to
  Stream stream = Stream::kCompute;
  TaskKind kind = TaskKind::kKernel;
  float issue_s = 0;  ///< of the host
};

/// `count` equal flows over the links TaskGraph::hops[first_hop, end_hop). See Flow.
struct RoutedFlow {
  double bytes = 0;
  double latency_s = 0;
  double max_bytes_per_s = 0;
  int count = 1;
  int first_hop = 0;
  int end_hop = 0;
};

/// Flows, by rising latency, that run together `rounds` times. A round ends with its last flow.
struct Bundle {
  int first_flow = 0;
  int end_flow = 0;
  int rounds = 1;
};

/// A message or a collective: its bundle runs once all the tasks that attend it have started.
struct Meeting {
  int bundle = 0;
  int step = 0;
  /// Where it stands in its step, for the last of those attending: after `turn` other transfers
  /// of `stream`. Meetings that agree on all three are taken to run together.
  int turn = 0;
  Stream stream = Stream::kCompute;
};

struct Attendance {
  int task = 0;
  int meeting = 0;
};

/// The tasks [first_task, end_task) of one GPU, in program order.
struct RankTasks {
  int gpu = 0;
  int first_task = 0;
  int end_task = 0;
};

struct TimeSpan {
  double start_s = 0;
  double end_s = 0;
};

/// What a timeline says about a task.
struct TaskNote {
  std::string label;
  std::int64_t sent_bytes = 0;
};

struct TaskGraph {
  int steps = 0;
  double overlap_slowdown = 0;
  std::vector<RankTasks> ranks;
  std::vector<Task> tasks;
  std::vector<TaskNote> notes;  ///< one for each task, or none
  std::vector<Attendance> attendances;
  std::vector<Meeting> meetings;
  std::vector<Bundle> bundles;
  std::vector<RoutedFlow> flows;
  std::vector<int> hops;
  std::vector<double> link_bytes_per_s;

  std::span<const RoutedFlow> flows_of(const Bundle& bundle) const {
    return {flows.data() + bundle.first_flow, flows.data() + bundle.end_flow};
  }
  std::span<const int> route_of(const RoutedFlow& flow) const {
    return {hops.data() + flow.first_hop, hops.data() + flow.end_hop};
  }
  /// For each task, its index in `ranks`.
  std::vector<int> task_ranks() const {
    std::vector<int> owners;
    owners.reserve(tasks.size());
    for (std::size_t rank = 0; rank < ranks.size(); ++rank) {
      owners.resize(ranks[rank].end_task, static_cast<int>(rank));
    }
    return owners;
  }
};

// For packing.hpp.
void fields_of(TaskNote& note, auto&& visit) { visit(note.label, note.sent_bytes); }
void fields_of(TaskGraph& graph, auto&& visit) {
  visit(graph.steps, graph.overlap_slowdown, graph.ranks, graph.tasks, graph.notes,
        graph.attendances, graph.meetings, graph.bundles, graph.flows, graph.hops,
        graph.link_bytes_per_s);
}

}  // namespace attn2d
