#include "attn2d/sim/engine/simulate.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "attn2d/sim/engine/analytic/analytic.hpp"
#include "attn2d/sim/engine/engines.hpp"
#include "attn2d/sim/engine/fold/fold_plan.hpp"
#include "attn2d/sim/engine/fold/representatives.hpp"
#include "attn2d/sim/engine/graph/link_loads.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/limits.hpp"

namespace attn2d {
namespace {

/// Enough to leave a ring of 512 unfolded, which takes a few seconds.
constexpr Effort kSimgridEffort{270'000, 0.002, true};
constexpr Effort kAnalyticEffort{70'000, 0.02, false};

/// The steps of one pass that were simulated, and what came of them.
struct PassRun {
  FoldPlan plan;
  TaskGraph graph;
  Playback playback;
  Extrapolation whole;
};

/// From so many GPUs on, the two passes are simulated side by side.
constexpr std::size_t kFewestGpusWorthTwoJobs = 2048;

/// The bound that benchmarks/sim/accuracy.cpp holds it to.
constexpr double kWorstAnalyticError = 0.15;

/// What a pass adds to the prediction.
struct PassTotals {
  double seconds = 0;
  double uncertain_s = 0;
  HostUse host;
  Folding folding;
  std::vector<double> link_bytes;
  std::vector<double> kernel_seconds;  ///< of each GPU that is read
  std::vector<int> gpus;               ///< those
};

class Simulation {
 public:
  Simulation(const Schedule& schedule, const Topology& topology, const SimulationOptions& options)
      : schedule_(schedule),
        options_(options),
        network_(topology, schedule.workload.ranks * options.rank_stride),
        link_bytes_(network_.link_count()) {
    if (options.engine == Engine::kAnalytic && !options.timeline) {
      gpus_ = representative_gpus(network_, schedule, options.rank_stride, options.rough);
    } else {
      gpus_.resize(network_.gpus());
      std::iota(gpus_.begin(), gpus_.end(), 0);
    }
    kernel_seconds_.resize(network_.gpus());
  }

  Prediction run() {
    if (schedule_.workload.training && gpus_.size() >= kFewestGpusWorthTwoJobs &&
        !options_.timeline) {
      Simulation backward = *this;  // each pass may change which GPUs are read
      std::array<PassTotals, 2> passes;
      run_jobs(passes.size(), [&](std::size_t index) {
        PlanPricer pricer(network_.topology(), schedule_.workload);
        passes[index] = index == 0 ? run_pass(Pass::kForward, pricer)
                                   : backward.run_pass(Pass::kBackward, pricer);
      });
      add(Pass::kForward, passes[0]);
      add(Pass::kBackward, passes[1]);
    } else {
      PlanPricer pricer(network_.topology(), schedule_.workload);
      for (const Pass pass : {Pass::kForward, Pass::kBackward}) add(pass, run_pass(pass, pricer));
    }
    const double total_s = prediction_.attention_s();
    prediction_.compute_s = std::min(std::ranges::max(kernel_seconds_), total_s);
    prediction_.exposed_comm_s = total_s - prediction_.compute_s;
    if (total_s > 0) prediction_.folding.uncertainty = uncertain_s_ / total_s;
    list_links();
    list_rank_work();
    return std::move(prediction_);
  }

 private:
  PassTotals run_pass(Pass pass, PlanPricer& pricer) {
    const Program program = schedule_.program(0);
    const std::vector<Loop>& loops = program.loops(pass);
    std::vector<int> counts;
    counts.reserve(loops.size());
    for (const Loop& loop : loops) counts.push_back(loop.count);
    const int iterations = std::accumulate(counts.begin(), counts.end(), 0);
    if (iterations == 0) return {};

    const PlacedPass source{schedule_,        network_, pricer, pass, options_.rank_stride,
                            options_.timeline};
    const bool folds = options_.engine != Engine::kExact && !options_.timeline;
    const PassRun run = folds ? run_folded(source, counts) : run_whole(source, counts);

    // The host runs ahead from one call to the next, so only a host that is slower in all shows.
    const double issue_s = issue_seconds_of(run);
    const double wait_s = std::max(0.0, issue_s - run.whole.seconds);
    if (options_.timeline) add_timeline(run, pass, wait_s);
    return {.seconds = run.whole.seconds + wait_s,
            .uncertain_s = run.whole.unsteady_s + run.whole.doubtful_s +
                           (stood_in_ ? kWorstAnalyticError * run.whole.seconds : 0),
            .host = {issue_s, wait_s},
            .folding = {static_cast<int>(run.playback.step_end_s.size() / run.graph.steps),
                        run.graph.steps, iterations},
            .link_bytes = link_bytes(run.graph, run.plan.weights),
            .kernel_seconds = kernel_seconds_of(run),
            .gpus = gpus_};
  }

  void add(Pass pass, const PassTotals& totals) {
    (pass == Pass::kForward ? prediction_.forward_s : prediction_.backward_s) = totals.seconds;
    (pass == Pass::kForward ? prediction_.forward_host : prediction_.backward_host) = totals.host;
    Folding& folding = prediction_.folding;
    folding.iterations += totals.folding.iterations;
    folding.simulated_iterations += totals.folding.simulated_iterations;
    folding.simulated_ranks = std::max(folding.simulated_ranks, totals.folding.simulated_ranks);
    uncertain_s_ += totals.uncertain_s;
    std::ranges::transform(totals.link_bytes, link_bytes_, link_bytes_.begin(), std::plus());
    for (std::size_t i = 0; i < totals.gpus.size(); ++i)
      kernel_seconds_[totals.gpus[i]] += totals.kernel_seconds[i];
    if (!totals.gpus.empty() && totals.gpus.size() < gpus_.size()) gpus_ = totals.gpus;
  }

  static double issue_seconds_of(const PassRun& run) {
    double most_s = 0;
    for (const RankTasks& rank : run.graph.ranks) {
      double issue_s = 0;
      for (int index = rank.first_task; index < rank.end_task; ++index) {
        const Task& task = run.graph.tasks[index];
        issue_s += task.issue_s * run.plan.weights[task.step];
      }
      most_s = std::max(most_s, issue_s);
    }
    return most_s;
  }

  PassRun run_plan(const PlacedPass& source, FoldPlan plan) {
    TaskGraph graph = lower(source, gpus_, plan.steps);
    std::optional<Playback> playback =
        play_with(stood_in_ ? Engine::kAnalytic : options_.engine, graph);
    if (!playback) {
      stood_in_ = true;
      const std::size_t read = gpus_.size();
      gpus_ = representative_gpus(network_, schedule_, options_.rank_stride);
      if (gpus_.size() < read) graph = lower(source, gpus_, plan.steps);
      playback = longest_path(graph);
    }
    const Extrapolation whole = extrapolate(plan, *playback);
    return {std::move(plan), std::move(graph), std::move(*playback), whole};
  }

  PassRun run_whole(const PlacedPass& source, std::span<const int> counts) {
    std::vector<LoopSurvey> loops(counts.size());
    for (std::size_t loop = 0; loop < counts.size(); ++loop) loops[loop].count = counts[loop];
    return run_plan(source, plan_folds(loops, 0));
  }

  /// Moves the windows until their pace shows, and widens them until it is steady, or the budget is
  /// spent. A hidden pace does far more harm than an unsteady one, so it may exceed the budget.
  PassRun run_folded(const PlacedPass& source, std::span<const int> counts) {
    constexpr int kWidening = 4;
    constexpr int kBudgetsForHiddenWindows = 6;
    const Effort& effort = options_.engine == Engine::kSimgrid ? kSimgridEffort : kAnalyticEffort;
    std::vector<LoopSurvey> loops = survey_loops(source, gpus_, counts, effort);
    int measured = 2;
    PassRun run = run_plan(source, plan_folds(loops, measured));
    while (postpone_hidden_windows(run.plan, run.playback, loops)) {
      FoldPlan later = plan_folds(loops, measured);
      if (gpu_steps(later) > kBudgetsForHiddenWindows * effort.budget) break;
      run = run_plan(source, std::move(later));
    }
    while (run.whole.unsteady_s > effort.tolerance * run.whole.seconds) {
      measured *= kWidening;
      FoldPlan wider = plan_folds(loops, measured);
      if (wider.steps.size() == run.plan.steps.size()) break;
      if (gpu_steps(wider) > effort.budget) break;
      run = run_plan(source, std::move(wider));
    }
    return run;
  }

  std::int64_t gpu_steps(const FoldPlan& plan) const {
    return std::ssize(plan.steps) * std::ssize(gpus_);
  }

  std::vector<double> kernel_seconds_of(const PassRun& run) const {
    std::vector<double> seconds(gpus_.size());
    for (std::size_t rank = 0; rank < gpus_.size(); ++rank) {
      const RankTasks& tasks = run.graph.ranks[rank];
      for (int index = tasks.first_task; index < tasks.end_task; ++index) {
        const Task& task = run.graph.tasks[index];
        if (task.kind != TaskKind::kKernel || task.stream != Stream::kCompute) continue;
        seconds[rank] += task.seconds * run.plan.weights[task.step];
      }
    }
    return seconds;
  }

  /// The wait for the host is spread evenly over the pass.
  void add_timeline(const PassRun& run, Pass pass, double host_wait_s) {
    const double pass_start_s = pass == Pass::kForward ? 0 : prediction_.forward_s;
    const double delay_share = host_wait_s > 0 ? host_wait_s / run.whole.seconds : 0;
    for (const RankTasks& rank : run.graph.ranks) {
      if (rank.gpu % options_.rank_stride != 0) continue;
      for (int task = rank.first_task; task < rank.end_task; ++task) {
        const TaskNote& note = run.graph.notes[task];
        const TimeSpan& span = run.playback.spans[task];
        const double end_delay_s = span.end_s * delay_share;
        const bool waits = run.graph.tasks[task].kind == TaskKind::kTransfer;
        const double start_delay_s = waits ? span.start_s * delay_share : end_delay_s;
        prediction_.timeline.push_back({rank.gpu / options_.rank_stride,
                                        run.graph.tasks[task].stream, pass, note.label,
                                        pass_start_s + span.start_s + start_delay_s,
                                        pass_start_s + span.end_s + end_delay_s, note.sent_bytes});
      }
    }
  }

  void list_rank_work() {
    if (schedule_.workload.mask.document_ends().empty() || std::ssize(gpus_) < network_.gpus())
      return;
    for (std::size_t gpu = 0; gpu < gpus_.size(); gpu += options_.rank_stride) {
      prediction_.rank_compute_s.push_back(kernel_seconds_[gpu]);
    }
  }

  /// Leaves out the links of nodes that were not read, of whose traffic only a part is known.
  void list_links() {
    for (int link = 0; link < network_.link_count(); ++link) {
      if (link_bytes_[link] == 0 || network_.link_bytes_per_s(link) == kUnlimited) continue;
      const int node = network_.node_of_link(link);
      if (node >= 0 && !std::ranges::binary_search(gpus_, node * network_.gpus_per_node()))
        continue;
      const LinkKind kind = network_.link_kind(link);
      const double busy_s = link_bytes_[link] / network_.link_bytes_per_s(link);
      prediction_.links.push_back({network_.link_name(link), link_bytes_[link],
                                   std::min(1.0, busy_s / prediction_.attention_s()),
                                   kind == LinkKind::kNic || kind == LinkKind::kFabric});
    }
    std::ranges::stable_sort(prediction_.links, std::greater(), &LinkUse::utilisation);
    if (!prediction_.links.empty()) prediction_.bottleneck = prediction_.links.front().name;
  }

  const Schedule& schedule_;
  SimulationOptions options_;
  Network network_;
  std::vector<int> gpus_;               ///< those whose programs are read
  std::vector<double> kernel_seconds_;  ///< by GPU
  std::vector<double> link_bytes_;
  double uncertain_s_ = 0;
  bool stood_in_ = false;  ///< the analytic engine, for SimGrid
  Prediction prediction_;
};

}  // namespace

Prediction simulate(const Schedule& schedule, const Topology& topology,
                    const SimulationOptions& options) {
  check_limits(schedule, options);
  return Simulation(schedule, topology, options).run();
}

}  // namespace attn2d
