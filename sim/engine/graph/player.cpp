#include "attn2d/sim/engine/graph/player.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "attn2d/sim/engine/graph/grouping.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

class Player {
 public:
  Player(const TaskGraph& graph, Carrier& carrier)
      : graph_(graph),
        carrier_(carrier),
        meetings_of_task_(
            graph.attendances.size(), graph.tasks.size(),
            [&](std::size_t index) { return graph.attendances[index].task; },
            [&](std::size_t index) { return graph.attendances[index].meeting; }),
        lanes_of_meeting_(
            graph.attendances.size(), graph.meetings.size(),
            [&](std::size_t index) { return graph.attendances[index].meeting; },
            [&, ranks = graph.task_ranks()](std::size_t index) {
              const int task = graph.attendances[index].task;
              return lane_number(ranks[task], graph.tasks[task].stream);
            }),
        arrivals_(graph.meetings.size(), 0),
        states_(graph.ranks.size()) {
    playback_.step_end_s.resize(graph.ranks.size() * graph.steps);
    playback_.spans.resize(graph.notes.size());
  }

  Playback run() {
    const int ranks = static_cast<int>(states_.size());
    for (int rank = 0; rank < ranks; ++rank) {
      for (int stream = 0; stream < kStreamCount; ++stream) {
        Lane& lane = states_[rank].lanes[stream];
        lane.number = lane_number(rank, static_cast<Stream>(stream));
        lane.task = next_task(rank, stream, graph_.ranks[rank].first_task);
      }
      start_ready_tasks(rank);
    }
    carrier_.run();
    for (int rank = 0; rank < ranks; ++rank) require_finished(rank);
    return std::move(playback_);
  }

 private:
  /// One stream of one rank.
  struct Lane {
    int number = 0;
    int task = 0;  ///< the first that has not ended, or the rank's end_task
    bool running = false;
    bool in_kernel = false;
    int open_meetings = 0;
    int alarm = 0;  ///< the only one still valid: a change of pace sets a new one
    double due_s = 0;
  };
  struct RankState {
    std::array<Lane, kStreamCount> lanes;
    int communicating_lanes = 0;
  };

  int next_task(int rank, int stream, int task) const {
    const int end = graph_.ranks[rank].end_task;
    while (task < end && static_cast<int>(graph_.tasks[task].stream) != stream) ++task;
    return task;
  }

  static int lane_number(int rank, Stream stream) {
    return rank * kStreamCount + static_cast<int>(stream);
  }
  Lane& lane_at(int number) { return states_[number / kStreamCount].lanes[number % kStreamCount]; }

  void start_ready_tasks(int rank) {
    auto& lanes = states_[rank].lanes;
    for (Lane& lane : lanes) {
      if (lane.running || lane.task == graph_.ranks[rank].end_task) continue;
      const Waits& waits = graph_.tasks[lane.task].waits;
      const auto has_ended = [](int wait, const Lane& other) { return wait < other.task; };
      if (std::equal(waits.begin(), waits.end(), lanes.begin(), has_ended)) start(rank, lane);
    }
  }

  void start(int rank, Lane& lane) {
    const Task& task = graph_.tasks[lane.task];
    RankState& state = states_[rank];
    const double stretch = 1 + graph_.overlap_slowdown;
    if (!playback_.spans.empty()) playback_.spans[lane.task].start_s = carrier_.now_s();
    lane.running = true;
    lane.in_kernel = task.kind == TaskKind::kKernel;
    if (lane.in_kernel) {
      end_after(lane, task.seconds * (state.communicating_lanes > 0 ? stretch : 1));
      return;
    }
    if (state.communicating_lanes++ == 0) stretch_kernels(state, stretch);
    lane.open_meetings = static_cast<int>(meetings_of_task_[lane.task].size());
    if (lane.open_meetings == 0) end_after(lane, task.seconds);
    for (const int meeting : meetings_of_task_[lane.task]) arrive(meeting);
  }

  void end_after(Lane& lane, double seconds) {
    lane.due_s = carrier_.now_s() + seconds;
    carrier_.call_after(seconds, [this, number = lane.number, alarm = ++lane.alarm] {
      if (lane_at(number).alarm == alarm) end(lane_at(number));
    });
  }

  void stretch_kernels(RankState& state, double factor) {
    if (factor == 1) return;
    for (Lane& lane : state.lanes) {
      if (!lane.running || !lane.in_kernel) continue;
      end_after(lane, std::max(0.0, lane.due_s - carrier_.now_s()) * factor);
    }
  }

  void arrive(int meeting) {
    if (++arrivals_[meeting] < lanes_of_meeting_[meeting].size()) return;
    carrier_.carry(meeting, [this, meeting] {
      for (const int number : lanes_of_meeting_[meeting]) {
        if (--lane_at(number).open_meetings == 0) end(lane_at(number));
      }
    });
  }

  void end(Lane& lane) {
    const int index = lane.task;
    const Task& task = graph_.tasks[index];
    const int rank = lane.number / kStreamCount;
    playback_.end_s = carrier_.now_s();
    playback_.step_end_s[std::size_t{1} * rank * graph_.steps + task.step] = playback_.end_s;
    if (!playback_.spans.empty()) playback_.spans[index].end_s = playback_.end_s;

    lane.running = false;
    lane.task = next_task(rank, static_cast<int>(task.stream), index + 1);
    if (task.kind != TaskKind::kKernel && --states_[rank].communicating_lanes == 0) {
      stretch_kernels(states_[rank], 1 / (1 + graph_.overlap_slowdown));
    }
    start_ready_tasks(rank);
  }

  void require_finished(int rank) const {
    for (const Lane& lane : states_[rank].lanes) {
      if (!lane.running) continue;
      const Task& task = graph_.tasks[lane.task];
      throw RunError(fmt::format(
          "the schedule deadlocks: GPU {} waits for ever on its {} stream, in simulated step {}",
          graph_.ranks[rank].gpu, name_of(task.stream), task.step));
    }
  }

  const TaskGraph& graph_;
  Carrier& carrier_;
  Grouping meetings_of_task_, lanes_of_meeting_;
  std::vector<unsigned> arrivals_;
  std::vector<RankState> states_;
  Playback playback_;
};

}  // namespace

Playback play(const TaskGraph& graph, Carrier& carrier) { return Player(graph, carrier).run(); }

}  // namespace attn2d
