#include "attn2d/sim/engine/fold_plan.hpp"

#include <algorithm>
#include <cmath>

namespace attn2d {
namespace {

/// Slots rotate with this period, so only multiples of it may be skipped.
constexpr int kSlotPeriod = 2;

int window_length(int measured) { return kSlotPeriod + 2 * measured; }

class LoopPlanner {
 public:
  LoopPlanner(FoldPlan& plan, int index, const LoopSurvey& loop)
      : plan_(plan), index_(index), loop_(loop) {}

  void fold_regimes(int measured) {
    for (auto first = loop_.probes.begin(); first != loop_.probes.end();) {
      const auto end = std::find_if(first, loop_.probes.end(), [&](const auto& probe) {
        return !first->second.resembles(probe.second);
      });
      fold_regime(first->first, std::prev(end)->first + 1, measured);
      first = end;
    }
    simulate_until(loop_.count);
  }

  /// One window for the whole loop, scaled by demand.
  void fold_around_typical_iteration() {
    const int last = loop_.typical_iteration;
    const int window = window_length(kSlotPeriod);
    simulate_until(kEdgeIterations);
    int skipped = skip_towards(last + 1 - window);
    simulate_until(last + 1);
    const int last_step = static_cast<int>(plan_.steps.size()) - 1;
    skipped += skip_towards(loop_.count - kEdgeIterations);
    simulate_until(loop_.count);

    const double typical_s =
        (loop_.probes.at(last - 1).slowest_s() + loop_.probes.at(last).slowest_s()) / 2;
    const int simulated = loop_.count - 2 * kEdgeIterations - skipped;
    const double iterations =
        typical_s > 0 ? std::max(0.0, loop_.total_demand_s() / typical_s - simulated) : skipped;
    plan_.gaps.push_back({last_step, kSlotPeriod, iterations, loop_.doubt()});
    spread_weight(last_step + 1, iterations);
  }

 private:
  /// The iterations [begin, end) are alike. The last few are simulated too, because the GPUs that
  /// bear the work may have changed by then.
  void fold_regime(int begin, int end, int measured) {
    const int window_end = begin + window_length(measured);
    if (end - kSlotPeriod - window_end < window_length(measured)) return;
    simulate_until(window_end);
    const int last_step = static_cast<int>(plan_.steps.size()) - 1;
    const int skipped = skip_towards(end - kSlotPeriod);
    simulate_until(next_ + kSlotPeriod);
    plan_.gaps.push_back({last_step, measured, static_cast<double>(skipped), loop_.doubt()});
    spread_weight(last_step + 1, skipped / 2.0);
    spread_weight(last_step + 1 + kSlotPeriod, skipped / 2.0);
  }

  void simulate_until(int end) {
    for (; next_ < end; ++next_) {
      plan_.steps.push_back({index_, next_});
      plan_.weights.push_back(1);
    }
  }

  int skip_towards(int iteration) {
    const int skipped = (iteration - next_) / kSlotPeriod * kSlotPeriod;
    next_ += skipped;
    return skipped;
  }

  /// Over the period that ends before `end_step`.
  void spread_weight(int end_step, double iterations) {
    for (int step = end_step - kSlotPeriod; step < end_step; ++step) {
      plan_.weights[step] += iterations / kSlotPeriod;
    }
  }

  FoldPlan& plan_;
  int index_;
  const LoopSurvey& loop_;
  int next_ = 0;  ///< the first iteration that is neither simulated nor skipped
};

/// The time that the gaps add at the pace of `step_end_s`, `windows_back` measurements earlier.
double gap_seconds(const Gap& gap, std::span<const double> step_end_s, int windows_back = 0) {
  const int last = gap.last_step - windows_back * gap.measured;
  return gap.iterations * (step_end_s[last] - step_end_s[last - gap.measured]) / gap.measured;
}

}  // namespace

FoldPlan plan_folds(std::span<const LoopSurvey> loops, int measured) {
  FoldPlan plan;
  for (int index = 0; index < std::ssize(loops); ++index) {
    LoopPlanner planner(plan, index, loops[index]);
    if (loops[index].typical_iteration > 0) {
      planner.fold_around_typical_iteration();
    } else {
      planner.fold_regimes(measured);
    }
  }
  return plan;
}

Extrapolation extrapolate(const FoldPlan& plan, const Playback& playback) {
  Extrapolation result{playback.end_s, 0, 0};
  if (plan.gaps.empty()) return result;

  // The pace is that of the last rank to end each step. A rank that is ahead but slower would take
  // its place in a longer run, so each rank is also carried forward at its own pace.
  const std::size_t steps = plan.steps.size();
  std::vector<double> last_end_s(steps);
  double slowest_rank_s = 0;
  for (std::size_t first = 0; first < playback.step_end_s.size(); first += steps) {
    const auto step_end_s = std::span(playback.step_end_s).subspan(first, steps);
    std::ranges::transform(last_end_s, step_end_s, last_end_s.begin(), std::ranges::max);
    double rank_s = step_end_s.back();
    for (const Gap& gap : plan.gaps) rank_s += gap_seconds(gap, step_end_s);
    slowest_rank_s = std::max(slowest_rank_s, rank_s);
  }
  for (const Gap& gap : plan.gaps) {
    const double gap_s = gap_seconds(gap, last_end_s);
    result.seconds += gap_s;
    result.unsteady_s += std::abs(gap_s - gap_seconds(gap, last_end_s, 1));
    result.doubtful_s += gap_s * gap.doubt;
  }
  result.unsteady_s += std::abs(slowest_rank_s - result.seconds);
  return result;
}

}  // namespace attn2d
