#include "attn2d/sim/plan/planner.hpp"

#include <algorithm>
#include <limits>
#include <map>
#include <numeric>
#include <set>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/launch/launch.hpp"
#include "attn2d/sim/plan/layouts.hpp"
#include "attn2d/sim/plan/search.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// The analytic engine errs by a few percent, so every setting this near the best is confirmed.
constexpr double kConfirmedMargin = 1.08;
constexpr std::size_t kMostLeaders = 8;
constexpr std::size_t kRankedRows = 8;
constexpr int kRowsPerAlgorithm = 2;
constexpr std::size_t kProbeAlgorithms = 2;
constexpr std::size_t kLayoutsExplored = 3;

/// The first `most` estimates that pass `wanted`, one for each value of `key`.
template <typename Key, typename Wanted>
std::vector<Trial> best_by(const Search& search, std::size_t most, Key key, Wanted wanted) {
  std::vector<Trial> best;
  for (const EstimatedTrial& estimate : search.ranked()) {
    const bool known = std::ranges::find(best, key(estimate.trial), key) != best.end();
    if (best.size() < most && !known && wanted(estimate)) best.push_back(estimate.trial);
  }
  return best;
}

const Algorithm* algorithm_of(const Trial& trial) { return trial.spec.algorithm; }
const Scenario* layout_of(const Trial& trial) { return trial.scenario; }
std::pair<const Scenario*, std::string> identity_of(const Trial& trial) {
  return {trial.scenario, to_string(trial.spec)};
}
bool any_estimate(const EstimatedTrial& /*estimate*/) { return true; }
bool in_framework(const EstimatedTrial& estimate) {
  return !estimate.has_objection && framework_offers(estimate.trial);
}

/// The time that a layout must be able to beat to matter: for the winner or for the framework.
double time_to_beat_s(const Search& search) {
  for (const EstimatedTrial& estimate : search.ranked()) {
    const bool counts = in_framework(estimate) || !has_launcher(*estimate.trial.scenario);
    if (estimate.fits && counts) return estimate.time_s;
  }
  return std::numeric_limits<double>::infinity();
}

/// The algorithms that lead in the first layout probe the others with their default options, in the
/// order of their bounds. The best layouts are then explored.
void search_layouts(Search& search, const std::deque<Scenario>& layouts,
                    const std::vector<Spec>& specs) {
  constexpr std::size_t kLayoutsPerRound = 16;
  std::vector<Trial> leaders = best_by(search, kProbeAlgorithms, algorithm_of, any_estimate);
  for (const Trial& trial : best_by(search, kProbeAlgorithms, algorithm_of, in_framework))
    leaders.push_back(trial);
  std::vector<Spec> probes = specs;
  std::erase_if(probes, [&](const Spec& spec) {
    return !leaders.empty() && spec.algorithm->name != kBaselineAlgorithm &&
           std::ranges::count(leaders, spec.algorithm, algorithm_of) == 0;
  });

  std::multimap<double, const Scenario*> by_bound;
  for (const Scenario& layout : layouts) by_bound.emplace(compute_only_s(layout), &layout);
  for (auto next = by_bound.begin();
       next != by_bound.end() && next->first < time_to_beat_s(search);) {
    std::vector<Trial> trials;
    for (std::size_t i = 0; i < kLayoutsPerRound && next != by_bound.end(); ++i, ++next) {
      for (const Spec& probe : probes) trials.push_back({next->second, probe});
    }
    search.estimate(trials);
  }

  std::vector<const Scenario*> best;
  for (const Trial& trial : best_by(search, kLayoutsExplored, layout_of, any_estimate))
    best.push_back(trial.scenario);
  for (const Trial& trial : best_by(search, kLayoutsExplored - 1, layout_of, in_framework))
    best.push_back(trial.scenario);
  search.explore(best, specs);
}

/// The layouts that would be fastest if no replica waited for another, of those where some do.
std::vector<const Scenario*> layouts_that_wait(const Search& search) {
  constexpr std::size_t kMostLayouts = 6;
  constexpr double kNotableWaitShare = 0.02;
  std::multimap<double, const Scenario*> by_work;
  for (const EstimatedTrial& estimate : search.ranked()) {
    const double work_s = estimate.time_s - estimate.wait_s;
    if (estimate.fits && estimate.wait_s > kNotableWaitShare * estimate.time_s &&
        work_s < search.ranked().front().time_s) {
      by_work.emplace(work_s, estimate.trial.scenario);
    }
  }
  std::vector<const Scenario*> layouts;
  for (const auto& [work_s, layout] : by_work) {
    if (layouts.size() < kMostLayouts && std::ranges::count(layouts, layout) == 0) {
      layouts.push_back(layout);
    }
  }
  return layouts;
}

/// Adds to `layouts` the other ways to share out this one's documents, and returns them.
std::vector<const Scenario*> add_poolings(const Scenario& layout, const PoolingOptions& options,
                                          std::deque<Scenario>& layouts) {
  // Larger pools even out little more, and take long to simulate.
  constexpr int kMostReplicas = 16;
  constexpr int kMostRanks = 128;
  const Scenario& loaded = layout.as_loaded();
  std::vector<const Scenario*> added;
  for (const int replicas : divisors_of(loaded.step.data_parallel)) {
    const bool is_small =
        replicas <= kMostReplicas && replicas * loaded.workload.ranks <= kMostRanks;
    if (options.replicas ? replicas != options.replicas : !is_small && replicas > 1) continue;
    for (const bool deals : {false, true}) {
      const Pooling pooling{replicas, deals};
      const bool is_open = options.deals.value_or(deals) == deals;
      if (!is_open || pooling == layout.pooling) continue;
      try {
        added.push_back(&layouts.emplace_back(pooled(loaded, pooling)));
      } catch (const InputError&) {
        continue;  // the step is too large for it
      }
    }
  }
  return added;
}

/// Pools and deals in the layouts that wait, with the leader of the algorithms that attn2d.torch
/// would run. A framework's own keep to what it ships. Returns the trials to confirm.
std::vector<Trial> search_pooling(Search& search, std::deque<Scenario>& layouts,
                                  const PoolingOptions& options, std::vector<Spec> specs) {
  std::erase_if(specs,
                [&](const Spec& spec) { return !runs_in_attn2d(spec, layouts.front().step); });
  if (options.dynamic || specs.empty()) return {};
  std::vector<const Scenario*> added;
  for (const Scenario* layout : layouts_that_wait(search)) {
    std::ranges::copy(add_poolings(*layout, options, layouts), std::back_inserter(added));
  }
  if (added.empty()) return {};

  // Algorithms differ only on several ranks.
  const Scenario* judge = layouts.front().workload.ranks > 1 ? &layouts.front() : added.back();
  search.try_defaults({judge}, specs);
  const std::vector<Trial> leader =
      best_by(search, 1, algorithm_of, [&](const EstimatedTrial& any) {
        return any.trial.scenario == judge && runs_in_attn2d(any.trial.spec, judge->step);
      });
  if (leader.empty()) return {};
  std::erase_if(specs,
                [&](const Spec& spec) { return spec.algorithm != algorithm_of(leader.front()); });
  // What suits the links in one layout mostly does in the next.
  const Spec best_so_far = best_by(search, 1, algorithm_of,
                                   [&](const EstimatedTrial& any) {
                                     return algorithm_of(any.trial) == algorithm_of(leader.front());
                                   })
                               .front()
                               .spec;
  search.try_defaults(added, specs);
  search.try_defaults(added, {best_so_far});

  // An estimate from one pack cannot see what it gains that dealing evens the packs out. So the
  // best layouts with dealing and the best without are both explored.
  const auto leaders = [&] {
    std::vector<Trial> trials;
    for (const bool deals : {false, true}) {
      const auto is_of_kind = [&](const EstimatedTrial& estimate) {
        const Scenario* layout = estimate.trial.scenario;
        return estimate.fits && layout->pooling.deals == deals &&
               std::ranges::count(added, layout) > 0;
      };
      std::ranges::copy(best_by(search, kLayoutsExplored - (deals ? 0 : 1), layout_of, is_of_kind),
                        std::back_inserter(trials));
    }
    return trials;
  };
  std::vector<const Scenario*> best;
  std::ranges::transform(leaders(), std::back_inserter(best), layout_of);
  search.explore(best, specs);
  return leaders();
}

/// The settings near the best, each algorithm's best, and the framework's best. Estimates see one
/// pack alone, so on several the winner may be any of the leaders, or of the leading layouts.
std::vector<Trial> finalists(const Search& search, const std::vector<Trial>& pooled_leaders) {
  const EstimatedTrial& first = search.ranked().front();
  if (!first.fits) return {first.trial};
  const auto fits = [](const EstimatedTrial& estimate) { return estimate.fits; };
  const auto near = [&](const EstimatedTrial& estimate) {
    return estimate.fits && estimate.time_s <= kConfirmedMargin * first.time_s;
  };
  std::vector<Trial> trials = best_by(search, kMostLeaders, identity_of, near);
  const std::size_t layouts = first.trial.scenario->step.packs ? kLayoutsExplored : 0;
  const auto offered = [](const EstimatedTrial& estimate) {
    return estimate.fits && in_framework(estimate);
  };
  for (const std::vector<Trial>& more :
       {best_by(search, kRankedRows - 1, algorithm_of, fits),
        best_by(search, 2, identity_of, offered), best_by(search, layouts, layout_of, near),
        best_by(search, layouts, layout_of, offered), pooled_leaders}) {
    for (const Trial& trial : more) {
      if (std::ranges::count(trials, identity_of(trial), identity_of) == 0) trials.push_back(trial);
    }
  }
  return trials;
}

/// Trials on their scenarios' own engines. Ranking needs only their times, so the rest of an
/// evaluation is added for those that a plan shows.
class Confirmed {
 public:
  explicit Confirmed(const std::vector<Trial>& trials) {
    for (const Trial& trial : trials) {
      check_limits(*trial.scenario, trial.spec);
      choices_.push_back({trial, {}});
      simulations_.emplace_back(trial.scenario->topology, trial.scenario->engine);
    }
    const auto time = [this](std::size_t index) {
      choices_[index].evaluation = evaluate_time(choices_[index].trial, simulations_[index]);
    };
    run_jobs(trials.size(), time, {"confirming"});
  }

  const std::vector<Choice>& choices() const { return choices_; }

  void complete(const std::set<const Choice*>& shown) {
    const auto complete_if_shown = [&](std::size_t index) {
      Choice& choice = choices_[index];
      if (shown.contains(&choice)) choice.evaluation = evaluate(choice.trial, simulations_[index]);
    };
    run_jobs(choices_.size(), complete_if_shown, {"confirming"});
  }

 private:
  std::vector<Choice> choices_;
  std::vector<SimulationCache> simulations_;
};

/// The first `count` choices, best first.
std::vector<const Choice*> in_order(const std::vector<Choice>& choices, std::size_t count) {
  std::vector<const Choice*> order(count);
  std::iota(order.begin(), order.end(), choices.data());
  std::ranges::stable_sort(order, [](const Choice* left, const Choice* right) {
    const Evaluation &first = left->evaluation, &second = right->evaluation;
    if (!first.fits() || !second.fits() || !first.step) return ranks_before(first, second);
    return first.step->planned_s(left->trial.scenario->step) <
           second.step->planned_s(right->trial.scenario->step);
  });
  return order;
}

/// Ring in its best layout.
Trial baseline_of(const Search& search, const Scenario& first_layout) {
  const std::vector<Trial> best =
      best_by(search, 1, algorithm_of, [](const EstimatedTrial& estimate) {
        return to_string(estimate.trial.spec) == kBaselineAlgorithm;
      });
  return {best.empty() ? &first_layout : best.front().scenario, parse_spec(kBaselineAlgorithm)};
}

Search searched(const std::deque<Scenario>& layouts, const std::vector<Spec>& specs) {
  Search search;
  if (layouts.size() > 1) {
    search.try_defaults({&layouts.front()}, specs);
    search_layouts(search, layouts, specs);
  } else {
    search.explore({&layouts.front()}, specs);
  }
  return search;
}

}  // namespace

Plan make_plan(const std::vector<Scenario>& loaded, const PoolingOptions& pooling,
               const std::vector<Spec>& specs) {
  const auto owner = std::make_shared<std::deque<Scenario>>();
  std::deque<Scenario>& layouts = *owner;
  for (const Scenario& layout : loaded) layouts.push_back(pooled(layout, pooling.or_none()));
  Search search = searched(layouts, specs);
  if (!search.ranked().empty() && !search.ranked().front().fits) {
    for (Scenario& layout : layouts) layout.step.exceeds_framework = true;
    search = searched(layouts, specs);
  }
  if (search.ranked().empty()) {
    std::vector<Trial> refused;
    refused.reserve(specs.size());
    for (const Spec& spec : specs) refused.push_back({&layouts.front(), spec});
    require_feasible(evaluate_all(refused, "confirming"));
  }

  const Trial ring = baseline_of(search, layouts.front());
  const std::vector<Trial> pooled_leaders = search_pooling(search, layouts, pooling, specs);

  std::vector<Trial> trials = finalists(search, pooled_leaders);
  Plan plan{.layouts = owner,
            .estimated = static_cast<int>(search.ranked().size()),
            .confirmed = static_cast<int>(trials.size())};
  for (const EstimatedTrial& estimate : search.ranked()) plan.dropped += estimate.fits ? 0 : 1;
  const auto ring_at = std::ranges::find(trials, identity_of(ring), identity_of) - trials.begin();
  if (ring_at == plan.confirmed) trials.push_back(ring);
  Confirmed confirmed(trials);
  const Choice* baseline = &confirmed.choices()[ring_at];

  std::vector<const Choice*> ranking;
  const Choice* launch = nullptr;
  std::map<const Algorithm*, int> rows;
  for (const Choice* choice : in_order(confirmed.choices(), plan.confirmed)) {
    const Evaluation& evaluation = choice->evaluation;
    if (!ranking.empty() && !evaluation.fits()) break;
    const bool runs = !evaluation.step || evaluation.step->objection == nullptr;
    if (launch == nullptr && runs && evaluation.fits() && framework_offers(choice->trial))
      launch = choice;
    const bool has_room =
        ++rows[algorithm_of(choice->trial)] <= kRowsPerAlgorithm || specs.size() == 1;
    if (has_room && ranking.size() < kRankedRows) ranking.push_back(choice);
  }
  std::set<const Choice*> shown{baseline, launch};
  shown.insert(ranking.begin(), ranking.end());
  confirmed.complete(shown);

  plan.baseline = *baseline;
  if (launch != nullptr) plan.launch = *launch;
  for (const Choice* choice : ranking) plan.ranking.push_back(*choice);
  plan.pytorch = pytorch_advice(search, *plan.ranking.front().trial.scenario, confirmed.choices());
  return plan;
}

}  // namespace attn2d
