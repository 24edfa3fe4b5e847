#include "attn2d/sim/engine/fold/fold_plan.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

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
      fold_regime(std::max(first->first, loop_.first_clear_iteration), std::prev(end)->first + 1,
                  measured);
      first = end;
    }
    simulate_until(loop_.count);
  }

  /// One window for the whole loop, scaled by demand.
  void fold_around_typical_iteration() {
    const int last = loop_.typical_iteration;
    const int window = window_length(kSlotPeriod);
    simulate_until(
        std::max(kEdgeIterations, std::min(loop_.first_clear_iteration, last + 1 - window)));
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

/// From when each step ended to when it and all before it had.
std::vector<double> with_earlier_steps(std::span<const double> step_end_s) {
  std::vector<double> all_ended_s(step_end_s.size());
  std::partial_sum(step_end_s.begin(), step_end_s.end(), all_ended_s.begin(), std::ranges::max);
  return all_ended_s;
}

/// When the last rank ended each step.
std::vector<double> last_ends(const FoldPlan& plan, const Playback& playback) {
  std::vector<double> last_end_s(plan.steps.size());
  for (std::size_t index = 0; index < playback.step_end_s.size(); ++index) {
    double& end_s = last_end_s[index % last_end_s.size()];
    end_s = std::max(end_s, playback.step_end_s[index]);
  }
  return last_end_s;
}

/// A window whose measured steps began to end while earlier work was still under way.
struct HiddenWindow {
  double pace_s = 0;       ///< of its own steps, beside that work
  double left_over_s = 0;  ///< from the window's end to that work's; negative if it ended first
};

std::optional<HiddenWindow> hidden_window(const Gap& gap, std::span<const double> last_end_s) {
  const auto period_end_s = [&](int step) {
    return std::ranges::max(last_end_s.first(step + 1).last(kSlotPeriod));
  };
  const int before = gap.last_step - 2 * gap.measured;
  const double earlier_end_s = std::ranges::max(last_end_s.first(before + 1));
  const double end_s = period_end_s(gap.last_step);
  const double pace_s = (end_s - period_end_s(gap.last_step - gap.measured)) / gap.measured;
  if (pace_s <= 0 || period_end_s(before + kSlotPeriod) > earlier_end_s) return std::nullopt;
  return HiddenWindow{pace_s, earlier_end_s - end_s};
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

bool postpone_hidden_windows(const FoldPlan& plan, const Playback& playback,
                             std::span<LoopSurvey> loops) {
  // That work lasts longer once more iterations compete with it.
  constexpr double kMargin = 1.25;
  const std::vector<double> last_end_s = last_ends(plan, playback);
  bool postponed = false;
  for (const Gap& gap : plan.gaps) {
    const std::optional<HiddenWindow> hidden = hidden_window(gap, last_end_s);
    if (!hidden) continue;
    const LoopStep last = plan.steps[gap.last_step];
    LoopSurvey& loop = loops[last.loop];
    const double clear =
        last.iteration + kMargin * std::max(0.0, hidden->left_over_s) / hidden->pace_s;
    const auto first_clear = static_cast<int>(std::min<double>(clear, loop.count));
    postponed |= first_clear > loop.first_clear_iteration;
    loop.first_clear_iteration = std::max(loop.first_clear_iteration, first_clear);
  }
  return postponed;
}

Extrapolation extrapolate(const FoldPlan& plan, const Playback& playback) {
  Extrapolation result{playback.end_s, 0, 0};
  if (plan.gaps.empty()) return result;

  // The pace is that of the last rank to end each step.
  const std::vector<double> last_end_s = last_ends(plan, playback);
  const std::vector<double> all_ended_s = with_earlier_steps(last_end_s);
  for (const Gap& gap : plan.gaps) {
    double gap_s = gap_seconds(gap, all_ended_s);
    double checked_gap_s = gap_seconds(gap, all_ended_s, 1);
    if (const std::optional<HiddenWindow> hidden = hidden_window(gap, last_end_s)) {
      gap_s = std::max(0.0, gap.iterations * hidden->pace_s - std::max(0.0, hidden->left_over_s));
      checked_gap_s = 0;
    }
    result.seconds += gap_s;
    result.unsteady_s += std::abs(gap_s - checked_gap_s);
    result.doubtful_s += gap_s * gap.doubt;
  }

  // A rank that is ahead but slower would take its place in a longer run, so each rank is also
  // carried forward at its own pace.
  const std::size_t steps = plan.steps.size();
  double slowest_rank_s = 0;
  for (std::size_t first = 0; first < playback.step_end_s.size(); first += steps) {
    const std::vector<double> ended_s =
        with_earlier_steps(std::span(playback.step_end_s).subspan(first, steps));
    double rank_s = ended_s.back();
    for (const Gap& gap : plan.gaps) rank_s += gap_seconds(gap, ended_s);
    slowest_rank_s = std::max(slowest_rank_s, rank_s);
  }
  result.unsteady_s += std::abs(slowest_rank_s - result.seconds);
  return result;
}

}  // namespace attn2d
