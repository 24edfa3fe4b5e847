#include "attn2d/sim/engine/fold/symmetry.hpp"

#include <algorithm>
#include <bit>
#include <unordered_map>
#include <utility>

namespace attn2d {
namespace {

/// Numbers colours in the order of their first members.
struct ColourClasses {
  explicit ColourClasses(std::span<const Fingerprint> colours) {
    std::unordered_map<Fingerprint, int> numbers;
    class_of.reserve(colours.size());
    for (const Fingerprint colour : colours) {
      const auto [entry, is_new] = numbers.try_emplace(colour, numbers.size());
      if (is_new) classes.push_back({static_cast<int>(class_of.size()), 0});
      ++classes[entry->second].size;
      class_of.push_back(entry->second);
    }
  }

  bool leads(int member) const { return classes[class_of[member]].first == member; }

  struct Class {
    int first = 0;
    int size = 0;
  };
  std::vector<Class> classes;
  std::vector<int> class_of;
};

Fingerprint colour_of_tasks(const TaskGraph& graph, const RankTasks& rank) {
  // Kernels within 0.025% of each other count as equal: cyclic shards differ by less.
  constexpr int kIgnoredBits = 40;
  Fingerprint colour = 0;
  for (int index = rank.first_task; index < rank.end_task; ++index) {
    const Task& task = graph.tasks[index];
    // Tasks are summed rather than chained, which lets the processor hash several at once.
    Fingerprint own = fingerprint(
        index - rank.first_task, std::bit_cast<std::uint64_t>(task.seconds) >> kIgnoredBits,
        task.step, static_cast<int>(task.kind) * kStreamCount + static_cast<int>(task.stream));
    for (const int wait : task.waits) {
      if (wait != kNoOperation) own = fingerprint(own + (index - wait));
    }
    colour += own;
  }
  return colour;
}

class Refinement {
 public:
  Refinement(const TaskGraph& graph, Colouring& colours)
      : graph_(graph), colours_(colours), task_ranks_(graph.task_ranks()) {
    for (const RankTasks& rank : graph.ranks) colours.ranks.push_back(colour_of_tasks(graph, rank));
    for (const double rate : graph.link_bytes_per_s) colours.links.push_back(fingerprint(rate));
    colours.flows.resize(graph.flows.size());
    colours.meetings.resize(graph.meetings.size());
    colour_meetings();
  }

  void refine() {
    for (const Attendance& attendance : graph_.attendances) {
      colours_.ranks[task_ranks_[attendance.task]] +=
          fingerprint(place_in_rank(attendance.task), colours_.meetings[attendance.meeting]);
    }
    recolour_links();
    colour_meetings();
  }

  std::size_t class_count() const {
    return ColourClasses(colours_.ranks).classes.size() +
           ColourClasses(colours_.links).classes.size();
  }

 private:
  int place_in_rank(int task) const { return task - graph_.ranks[task_ranks_[task]].first_task; }

  Fingerprint colour_bundle(const Bundle& bundle) {
    Fingerprint sum = 0;
    for (int index = bundle.first_flow; index < bundle.end_flow; ++index) {
      const RoutedFlow& flow = graph_.flows[index];
      Fingerprint colour = fingerprint(flow.bytes, flow.latency_s, flow.max_bytes_per_s);
      for (const int link : graph_.route_of(flow)) {
        colour = fingerprint(colour + colours_.links[link]);
      }
      colours_.flows[index] = colour;
      sum += colour;
    }
    return fingerprint(sum, bundle.rounds);
  }

  void colour_meetings() {
    std::vector<Fingerprint> bundles;
    bundles.reserve(graph_.bundles.size());
    for (const Bundle& bundle : graph_.bundles) bundles.push_back(colour_bundle(bundle));
    for (std::size_t index = 0; index < graph_.meetings.size(); ++index) {
      colours_.meetings[index] = bundles[graph_.meetings[index].bundle];
    }
    for (const Attendance& attendance : graph_.attendances) {
      colours_.meetings[attendance.meeting] +=
          fingerprint(colours_.ranks[task_ranks_[attendance.task]], place_in_rank(attendance.task));
    }
  }

  void recolour_links() {
    std::vector<Fingerprint> uses(graph_.bundles.size());
    for (std::size_t index = 0; index < graph_.meetings.size(); ++index) {
      uses[graph_.meetings[index].bundle] += fingerprint(colours_.meetings[index]);
    }
    for (std::size_t index = 0; index < uses.size(); ++index) {
      const Bundle& bundle = graph_.bundles[index];
      for (int flow = bundle.first_flow; flow < bundle.end_flow; ++flow) {
        const Fingerprint use = fingerprint(uses[index], colours_.flows[flow]);
        for (const int link : graph_.route_of(graph_.flows[flow])) colours_.links[link] += use;
      }
    }
  }

  const TaskGraph& graph_;
  Colouring& colours_;
  std::vector<int> task_ranks_;
};

void copy_leading_ranks(const TaskGraph& graph, const ColourClasses& ranks, TaskGraph& merged) {
  for (const ColourClasses::Class& equal_ranks : ranks.classes) {
    const RankTasks& rank = graph.ranks[equal_ranks.first];
    const int shift = static_cast<int>(merged.tasks.size()) - rank.first_task;
    merged.ranks.push_back({rank.gpu, rank.first_task + shift, rank.end_task + shift});
    for (int index = rank.first_task; index < rank.end_task; ++index) {
      for (int& wait : merged.tasks.emplace_back(graph.tasks[index]).waits) {
        if (wait != kNoOperation) wait += shift;
      }
    }
  }
}

/// Appends the bundle that stands for `copies` of `bundle`.
void merge_bundle(const TaskGraph& graph, const Colouring& colouring, const ColourClasses& links,
                  const Bundle& bundle, int copies, TaskGraph& merged) {
  const std::span<const RoutedFlow> flows = graph.flows_of(bundle);
  const ColourClasses equal(std::span(colouring.flows).subspan(bundle.first_flow, flows.size()));
  const int first_flow = static_cast<int>(merged.flows.size());
  for (const ColourClasses::Class& equal_flows : equal.classes) {
    RoutedFlow flow = flows[equal_flows.first];
    flow.count = equal_flows.size * copies;
    flow.first_hop = static_cast<int>(merged.hops.size());
    for (const int link : graph.route_of(flows[equal_flows.first])) {
      merged.hops.push_back(links.class_of[link]);
      // Where the colouring is not stable, a flow must not gain from links that it never crossed.
      flow.max_bytes_per_s = std::min(flow.max_bytes_per_s, graph.link_bytes_per_s[link]);
    }
    flow.end_hop = static_cast<int>(merged.hops.size());
    merged.flows.push_back(flow);
  }
  merged.bundles.push_back({first_flow, static_cast<int>(merged.flows.size()), bundle.rounds});
}

}  // namespace

std::optional<Colouring> colour_graph(const TaskGraph& graph, int max_rounds,
                                      std::size_t most_colours) {
  Colouring colouring;
  Refinement refinement(graph, colouring);
  std::size_t classes = refinement.class_count();
  for (int round = 0; round < max_rounds && !colouring.stable; ++round) {
    refinement.refine();
    const std::size_t classes_before = std::exchange(classes, refinement.class_count());
    if (classes > most_colours) return std::nullopt;
    colouring.stable = classes == classes_before;
  }
  return colouring;
}

TaskGraph merge_equal_parts(const TaskGraph& graph, const Colouring& colouring) {
  const ColourClasses ranks(colouring.ranks), links(colouring.links), meetings(colouring.meetings);
  TaskGraph merged;
  merged.steps = graph.steps;
  merged.overlap_slowdown = graph.overlap_slowdown;
  copy_leading_ranks(graph, ranks, merged);
  for (const ColourClasses::Class& equal_links : links.classes) {
    merged.link_bytes_per_s.push_back(graph.link_bytes_per_s[equal_links.first] * equal_links.size);
  }
  for (const ColourClasses::Class& equal_meetings : meetings.classes) {
    Meeting meeting = graph.meetings[equal_meetings.first];
    merge_bundle(graph, colouring, links, graph.bundles[meeting.bundle], equal_meetings.size,
                 merged);
    meeting.bundle = static_cast<int>(merged.bundles.size()) - 1;
    merged.meetings.push_back(meeting);
  }

  const std::vector<int> task_ranks = graph.task_ranks();
  std::vector<std::pair<int, int>> attendances;
  for (const Attendance& attendance : graph.attendances) {
    if (!meetings.leads(attendance.meeting)) continue;
    const int rank = task_ranks[attendance.task];
    const int shift = merged.ranks[ranks.class_of[rank]].first_task - graph.ranks[rank].first_task;
    attendances.emplace_back(attendance.task + shift, meetings.class_of[attendance.meeting]);
  }
  std::ranges::sort(attendances);
  attendances.erase(std::unique(attendances.begin(), attendances.end()), attendances.end());
  for (const auto& [task, meeting] : attendances) merged.attendances.push_back({task, meeting});
  return merged;
}

}  // namespace attn2d
