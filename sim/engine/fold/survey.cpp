#include "attn2d/sim/engine/fold/survey.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "attn2d/sim/engine/graph/link_loads.hpp"

namespace attn2d {
namespace {

constexpr int kShortestFoldedLoop = 24;
constexpr double kResemblance = 1e-3;
/// Bisection stops here: so few iterations cost less to simulate than to tell apart.
constexpr int kFinestBisection = 4;
/// For a loop that is not affordable.
constexpr std::size_t kMostProbes = 12;

using Probe = std::map<int, Demand>::value_type;

Fingerprint routes_of(const TaskGraph& graph, const Meeting& meeting) {
  Fingerprint routes = 0;
  for (const RoutedFlow& flow : graph.flows_of(graph.bundles[meeting.bundle])) {
    routes += fingerprint(graph.route_of(flow).front(), graph.route_of(flow).back());
  }
  return routes;
}

std::vector<Demand> demands_of(const TaskGraph& graph) {
  const std::vector<double> meeting_seconds = StaticLoads(graph).meeting_seconds();
  std::vector<double> transfer_seconds(graph.tasks.size());
  for (const auto& [task, meeting] : graph.attendances) {
    transfer_seconds[task] = std::max(transfer_seconds[task], meeting_seconds[meeting]);
  }
  std::vector<Demand> demands(graph.steps);
  for (const Meeting& meeting : graph.meetings)
    demands[meeting.step].routes += routes_of(graph, meeting);
  for (const RankTasks& rank : graph.ranks) {
    int index = rank.first_task;
    for (int step = 0; step < graph.steps; ++step) {
      std::array<double, kStreamCount> busy_s{};
      for (; index < rank.end_task && graph.tasks[index].step == step; ++index) {
        const Task& task = graph.tasks[index];
        busy_s[static_cast<int>(task.stream)] += task.seconds + transfer_seconds[index];
      }
      Demand& demand = demands[step];
      for (int stream = 0; stream < kStreamCount; ++stream) {
        demand.slowest_stream_s[stream] = std::max(demand.slowest_stream_s[stream], busy_s[stream]);
      }
      demand.overlapped_s.push_back(std::ranges::max(busy_s));
      demand.serial_s.push_back(std::accumulate(busy_s.begin(), busy_s.end(), 0.0));
    }
  }
  return demands;
}

/// Visits each probe with the number of iterations that are nearest to it.
template <typename Visit>
void for_each_probe(const LoopSurvey& loop, Visit visit) {
  for (auto probe = loop.probes.begin(); probe != loop.probes.end(); ++probe) {
    const auto next = std::next(probe);
    const int before = probe == loop.probes.begin() ? probe->first - 1 : std::prev(probe)->first;
    const int after = next == loop.probes.end() ? probe->first + 1 : next->first;
    visit(*probe, (after - before) / 2.0);
  }
}

/// Folding adds up the slowest GPU of each iteration. No one GPU need be that slow throughout, and
/// the others may then catch up over more iterations than any window holds.
double drift(const LoopSurvey& loop, std::vector<double> Demand::*seconds) {
  double slowest_total_s = 0;
  std::vector<double> totals_s;
  for_each_probe(loop, [&](const Probe& probe, double iterations) {
    const std::vector<double>& by_gpu = probe.second.*seconds;
    slowest_total_s += iterations * std::ranges::max(by_gpu);
    totals_s.resize(by_gpu.size());
    for (std::size_t gpu = 0; gpu < by_gpu.size(); ++gpu) totals_s[gpu] += iterations * by_gpu[gpu];
  });
  return slowest_total_s > 0 ? 1 - std::ranges::max(totals_s) / slowest_total_s : 0;
}

double drift(const LoopSurvey& loop) {
  return std::max(drift(loop, &Demand::overlapped_s), drift(loop, &Demand::serial_s));
}

bool routes_change(const LoopSurvey& loop) {
  return std::ranges::any_of(loop.probes, [&](const Probe& probe) {
    return probe.second.routes != loop.probes.begin()->second.routes;
  });
}

/// Neighbouring probes that differ.
struct Change {
  int before = 0;
  int after = 0;
  double unknown_s = 0;  ///< the most by which interpolating between them can be wrong
};

std::vector<Change> changes_of(const LoopSurvey& loop) {
  std::vector<Change> changes;
  const Probe* previous = nullptr;
  for (const Probe& probe : loop.probes) {
    if (previous != nullptr && !previous->second.resembles(probe.second)) {
      const double difference_s = std::abs(probe.second.slowest_s() - previous->second.slowest_s());
      changes.push_back(
          {previous->first, probe.first, difference_s * (probe.first - previous->first - 1) / 2});
    }
    previous = &probe;
  }
  return changes;
}

/// The probe that halves the loop's total demand, when probes are ordered by theirs.
int median_probe(const LoopSurvey& loop) {
  std::multimap<double, std::pair<int, double>> by_demand;
  for_each_probe(loop, [&](const Probe& probe, double iterations) {
    by_demand.emplace(probe.second.slowest_s(), std::pair(probe.first, iterations));
  });
  double rest_s = loop.total_demand_s() / 2;
  for (const auto& [demand_s, probe] : by_demand) {
    rest_s -= demand_s * probe.second;
    if (rest_s <= 0) return probe.first;
  }
  return by_demand.rbegin()->second.first;
}

class Surveyor {
 public:
  Surveyor(const PlacedPass& source, std::span<const int> gpus, const Effort& effort)
      : source_(source), gpus_(gpus), effort_(effort) {}

  std::vector<LoopSurvey> run(std::span<const int> loop_counts) {
    for (const int count : loop_counts) {
      const bool affordable = count * std::ssize(gpus_) <= effort_.budget;
      loops_.push_back({count, affordable, {}, 0});
    }
    probe_each([this](int loop) { return first_probes(loop); });
    while (probe_each([this](int loop) { return further_probes(loops_[loop]); })) {
    }
    probe_each([this](int loop) { return choose_typical_iteration(loops_[loop]); });
    return std::move(loops_);
  }

 private:
  /// Probes the iterations that `choose` returns for each loop; false if there were none.
  bool probe_each(const std::function<std::vector<int>(int loop)>& choose) {
    std::vector<LoopStep> steps;
    for (int loop = 0; loop < std::ssize(loops_); ++loop) {
      for (const int iteration : choose(loop)) steps.push_back({loop, iteration});
    }
    if (steps.empty()) return false;
    std::vector<Demand> demands = demands_of(lower(source_, gpus_, steps));
    for (std::size_t index = 0; index < steps.size(); ++index) {
      loops_[steps[index].loop].probes[steps[index].iteration] = std::move(demands[index]);
    }
    return true;
  }

  std::vector<int> first_probes(int index) const {
    const LoopSurvey& loop = loops_[index];
    if (loop.count < kShortestFoldedLoop) return {};
    std::vector<int> iterations;
    if (effort_.thorough) iterations = scan(index);
    if (loop.affordable && std::ssize(iterations) > loop.count / 2) return {};
    if (!loop.affordable && iterations.size() > kMostProbes / 2) iterations.clear();
    // One odd and one even iteration inside, away from the round fractions where shapes repeat.
    iterations.insert(iterations.end(),
                      {kEdgeIterations, (loop.count * 5 / 13) | 1, (loop.count * 9 / 13) & ~1,
                       loop.count - kEdgeIterations - 1});
    std::ranges::sort(iterations);
    iterations.erase(std::unique(iterations.begin(), iterations.end()), iterations.end());
    return iterations;
  }

  /// The iterations on both sides of every change in the first or the last GPU's own demand.
  std::vector<int> scan(int loop) const {
    std::vector<LoopStep> steps;
    for (int iteration = kEdgeIterations; iteration < loops_[loop].count - kEdgeIterations;
         ++iteration) {
      steps.push_back({loop, iteration});
    }
    std::vector<int> iterations;
    for (const std::span<const int> gpu : {gpus_.first(1), gpus_.last(1)}) {
      const std::vector<Demand> demands = demands_of(lower(source_, gpu, steps));
      for (std::size_t index = 1; index < steps.size(); ++index) {
        if (demands[index].resembles(demands[index - 1])) continue;
        iterations.insert(iterations.end(), {steps[index - 1].iteration, steps[index].iteration});
      }
    }
    return iterations;
  }

  std::vector<int> further_probes(LoopSurvey& loop) const {
    const bool unsafe =
        drift(loop) > effort_.tolerance || (effort_.thorough && routes_change(loop));
    if (unsafe && loop.affordable) loop.probes.clear();
    std::vector<Change> changes = changes_of(loop);
    std::erase_if(changes, [&](const Change& change) {
      return change.after - change.before <= kFinestBisection ||
             (!loop.affordable && change.unknown_s <= effort_.tolerance * loop.total_demand_s());
    });
    if (!loop.affordable) {
      std::ranges::sort(changes, std::greater(), &Change::unknown_s);
      const std::size_t room = kMostProbes - std::min(kMostProbes, loop.probes.size());
      changes.resize(std::min(changes.size(), room));
    }
    std::vector<int> middles;
    middles.reserve(changes.size());
    for (const Change& change : changes) middles.push_back((change.before + change.after) / 2);
    return middles;
  }

  /// Odd, and far enough from both edges for a window to end there.
  static std::vector<int> choose_typical_iteration(LoopSurvey& loop) {
    if (loop.affordable || changes_of(loop).empty()) return {};
    constexpr int kMargin = 7;
    loop.typical_iteration = std::clamp(median_probe(loop), kMargin, loop.count - kMargin) | 1;
    return {loop.typical_iteration - 1, loop.typical_iteration};
  }

  const PlacedPass& source_;
  std::span<const int> gpus_;
  Effort effort_;
  std::vector<LoopSurvey> loops_;
};

}  // namespace

double Demand::slowest_s() const { return std::ranges::max(slowest_stream_s); }

bool Demand::resembles(const Demand& other) const {
  return std::ranges::equal(slowest_stream_s, other.slowest_stream_s,
                            [limit_s = kResemblance * slowest_s()](double own_s, double other_s) {
                              return std::abs(own_s - other_s) <= limit_s;
                            });
}

double LoopSurvey::total_demand_s() const {
  double total_s = 0;
  for_each_probe(*this, [&](const Probe& probe, double iterations) {
    total_s += iterations * probe.second.slowest_s();
  });
  return total_s;
}

double LoopSurvey::doubt() const {
  double unknown_s = 0;
  if (typical_iteration > 0) {
    for (const Change& change : changes_of(*this)) unknown_s += change.unknown_s;
  }
  return drift(*this) + (unknown_s > 0 ? unknown_s / total_demand_s() : 0);
}

std::vector<LoopSurvey> survey_loops(const PlacedPass& source, std::span<const int> gpus,
                                     std::span<const int> loop_counts, const Effort& effort) {
  return Surveyor(source, gpus, effort).run(loop_counts);
}

}  // namespace attn2d
