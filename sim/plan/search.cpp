#include "attn2d/sim/plan/search.hpp"

#include <algorithm>
#include <optional>

#include "attn2d/cli/console.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// How many of an algorithm's best candidates in a layout are refined, and how far they may be
/// behind the best of them.
constexpr int kMostRefined = 6;
constexpr double kRefinedMargin = 1.3;
/// Estimates of jobs this small are so cheap that every candidate is refined.
constexpr int kMostGpusRefinedWhole = 16;

/// The pack of median work ranks the settings; the leaders are confirmed on all.
constexpr std::size_t kMostPacksEstimated = 1;

struct EstimatedCost {
  double time_s = 0;
  bool fits = true;
  double memory_bytes = 0;
};

std::optional<EstimatedCost> estimated_cost(const Trial& trial) {
  Scenario scenario = *trial.scenario;
  scenario.step.packs = thinned(scenario.step.packs, kMostPacksEstimated);
  SimulationCache simulations(scenario.topology, Engine::kAnalytic);
  try {
    if (!scenario.model) {
      const Workload group = group_workload(scenario.workload, scenario.step);
      return EstimatedCost{
          predict_on_packs(trial.spec, group, scenario.step, simulations).attention.attention_s()};
    }
    const StepPrediction step =
        predict_step(*scenario.model, trial.spec, scenario.workload, scenario.step, simulations);
    return EstimatedCost{step.step_s, step.fits, step.peak_memory_bytes};
  } catch (const Infeasible&) {
    return std::nullopt;
  }
}

/// `setting`, except where `spec` says otherwise.
Spec overridden(const Options& setting, const Spec& spec) {
  Spec combined{spec.algorithm, setting};
  for (const OptionInfo& option : options_of(*spec.algorithm)) {
    if (spec.options.has(option.name))
      combined.options.set(option.name, spec.options.text(option.name));
  }
  return combined;
}

Workload workload_of_group(const Scenario& scenario) {
  return group_workload(scenario.workload, scenario.step);
}

}  // namespace

void Search::estimate(const std::vector<Trial>& trials) {
  std::vector<Trial> fresh;
  for (const Trial& trial : trials) {
    try {
      const Spec spec = resolved(trial.spec, workload_of_group(*trial.scenario));
      if (tried_.emplace(trial.scenario, to_string(spec)).second)
        fresh.push_back({trial.scenario, spec});
    } catch (const Infeasible&) {
      continue;
    }
  }
  Progress progress("searching", fresh.size());
  const std::vector<std::string> results =
      run_jobs(fresh.size(), [&](std::size_t index) { return pack(estimated_cost(fresh[index])); },
               {.on_progress = [&](std::size_t ended) { progress.update(ended); }});
  for (std::size_t i = 0; i < fresh.size(); ++i) {
    if (const auto cost = unpack<std::optional<EstimatedCost>>(results[i])) {
      ranked_.push_back({fresh[i], cost->time_s, cost->fits, cost->memory_bytes});
    }
  }
  std::stable_sort(
      ranked_.begin(), ranked_.end(), [](const EstimatedTrial& left, const EstimatedTrial& right) {
        if (left.fits != right.fits) return left.fits;
        return left.fits ? left.time_s < right.time_s : left.memory_bytes < right.memory_bytes;
      });
}

void Search::explore(const std::vector<const Scenario*>& layouts, const std::vector<Spec>& specs) {
  std::vector<Trial> trials;
  for (const Scenario* layout : layouts) {
    for (const Spec& spec : specs) {
      const auto& repeats = spec.algorithm->repeats_another;
      if (specs.size() > 1 && repeats && repeats(workload_of_group(*layout))) continue;
      trials.push_back({layout, spec});
      if (!spec.algorithm->candidates) continue;
      for (const Options& setting : spec.algorithm->candidates(workload_of_group(*layout))) {
        trials.push_back({layout, overridden(setting, spec)});
      }
    }
  }
  estimate(trials);

  trials.clear();
  for (const Scenario* layout : layouts) {
    for (const Spec& spec : specs) {
      const std::vector<Trial> more = refinements(*layout, spec);
      trials.insert(trials.end(), more.begin(), more.end());
    }
  }
  estimate(trials);
}

std::vector<Trial> Search::refinements(const Scenario& layout, const Spec& spec) const {
  if (!spec.algorithm->refinements) return {};
  std::vector<const EstimatedTrial*> own;
  for (const EstimatedTrial& estimate : ranked_) {
    const Trial& trial = estimate.trial;
    if (trial.scenario == &layout && trial.spec.algorithm == spec.algorithm)
      own.push_back(&estimate);
  }
  // By time alone, since a refinement may make a setting fit.
  std::stable_sort(own.begin(), own.end(),
                   [](const EstimatedTrial* left, const EstimatedTrial* right) {
                     return left->time_s < right->time_s;
                   });
  std::vector<Trial> trials;
  const bool whole = total_gpus(layout.workload, layout.step) <= kMostGpusRefinedWhole;
  for (int i = 0; i < std::ssize(own); ++i) {
    if (!whole && (i == kMostRefined || own[i]->time_s > kRefinedMargin * own.front()->time_s))
      break;
    for (const Options& setting :
         spec.algorithm->refinements(workload_of_group(layout), own[i]->trial.spec.options)) {
      trials.push_back({&layout, overridden(setting, spec)});
    }
  }
  return trials;
}

}  // namespace attn2d
