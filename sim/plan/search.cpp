#include "attn2d/sim/plan/search.hpp"

#include <algorithm>
#include <map>
#include <optional>

#include "attn2d/schedule/program/traffic.hpp"
#include "attn2d/sim/engine/fold/representatives.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/machine.hpp"

namespace attn2d {
namespace {

/// How many of an algorithm's best candidates in a layout are refined, and how far they may be
/// behind the best of them.
constexpr int kMostRefined = 6;
constexpr double kRefinedMargin = 1.3;
/// Estimates of jobs this small are so cheap that every candidate is refined.
constexpr int kMostGpusRefinedWhole = 16;

/// One pack ranks the settings; the fastest are confirmed on all.
constexpr std::size_t kMostPacksEstimated = 1;

/// Nothing folds under many documents, and long rings take longest to estimate. So an algorithm
/// that is far behind tries only settings that send at most so many times as much as its default.
constexpr std::size_t kManyDocuments = 32;
constexpr double kFarBehind = 1.3;
constexpr double kMostTrafficIfBehind = 2.5;
/// Past so many documents times ranks, it keeps its default.
constexpr std::size_t kMostPiecesSearchedIfBehind = 500'000;

/// So many of an algorithm's best settings in a layout are never left with a rough estimate.
constexpr int kFirmLeaders = 2;

/// The settings that compete for those places.
using Rivals = std::pair<const Scenario*, const Algorithm*>;
Rivals rivals_of(const Trial& trial) { return {trial.scenario, trial.spec.algorithm}; }

/// Zero where the spec is infeasible.
double sent_bytes_of_last_rank(const Spec& spec, const Workload& workload) {
  double bytes = 0;
  try {
    const Program program = make_schedule(spec, workload).program(workload.ranks - 1);
    for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
      for_each_operation(program, pass, [&](const Operation& operation) {
        bytes += static_cast<double>(sent_bytes(operation, program.rank, workload));
      });
    }
  } catch (const Infeasible&) {
    return 0;
  }
  return bytes;
}

/// Of those that are feasible. The trials are of one scenario, so they share its collectives.
std::vector<EstimatedTrial> estimates_of(const std::vector<Trial>& trials, Care care) {
  Scenario scenario = *trials.front().scenario;
  // A step's layouts differ in how long they wait for the heaviest packs.
  Packs& packs = scenario.step.packs;
  packs = (scenario.model ? standing_for : thinned)(packs, kMostPacksEstimated);
  SimulationCache simulations(scenario.topology, Engine::kAnalytic, care);
  std::vector<EstimatedTrial> estimates;
  for (const Trial& trial : trials) {
    EstimatedTrial estimate{.trial = trial, .fits = true, .is_rough = care == Care::kRough};
    try {
      if (scenario.model) {
        const StepPrediction step = predict_step(*scenario.model, trial.spec, scenario.workload,
                                                 scenario.step, simulations);
        estimate.time_s = step.planned_s(scenario.step);
        estimate.wait_s = step.times.replica_wait_s;
        estimate.fits = step.fits;
        estimate.fullness = step.fullness;
        estimate.has_objection = step.objection != nullptr;
      } else {
        estimate.time_s = predict_on_packs(trial.spec, scenario.group(), scenario.step, simulations)
                              .attention.attention_s();
      }
    } catch (const Infeasible&) {
      continue;
    }
    estimates.push_back(std::move(estimate));
  }
  return estimates;
}

/// Each scenario's trials in order, cut into as many batches as keep all cores busy.
std::vector<std::vector<Trial>> batches_of(const std::vector<Trial>& trials) {
  std::vector<std::vector<Trial>> by_scenario, batches;
  for (const Trial& trial : trials) {
    if (by_scenario.empty() || by_scenario.back().front().scenario != trial.scenario)
      by_scenario.emplace_back();
    by_scenario.back().push_back(trial);
  }
  for (const std::vector<Trial>& own : by_scenario) {
    const std::size_t wanted = std::max<std::size_t>(1, 3 * available_cores() / by_scenario.size());
    const std::size_t first = batches.size(), count = std::min(wanted, own.size());
    batches.resize(first + count);
    for (std::size_t i = 0; i < own.size(); ++i)
      batches[first + i * count / own.size()].push_back(own[i]);
  }
  return batches;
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

}  // namespace

void Search::estimate(const std::vector<Trial>& trials) {
  std::vector<Trial> fresh;
  for (const Trial& trial : trials) {
    try {
      const Spec spec =
          resolved(trial.spec, as_run(trial.scenario->group(), trial.spec, trial.scenario->step));
      if (tried_.emplace(trial.scenario, to_string(spec)).second)
        fresh.push_back({trial.scenario, spec});
    } catch (const Infeasible&) {
      continue;
    }
  }
  std::map<Rivals, int> counts;
  for (const Trial& trial : fresh) ++counts[rivals_of(trial)];
  const auto firm = std::stable_partition(fresh.begin(), fresh.end(), [&](const Trial& trial) {
    const Scenario& layout = *trial.scenario;
    return counts[rivals_of(trial)] > kFirmLeaders &&
           layout.workload.ranks * layout.step.tensor_parallel > kMostGpusReadWhole;
  });
  add_estimates({firm, fresh.end()}, Care::kEstimate);
  add_estimates({fresh.begin(), firm}, Care::kRough);
  firm_up_leaders();
}

/// A rough time can only rise. So first the fastest are estimated again, and then all that a rough
/// time still puts among them.
void Search::firm_up_leaders() {
  for (const bool counts_rough : {true, false}) {
    std::map<Rivals, int> ahead;
    std::vector<Trial> again;
    std::vector<EstimatedTrial> kept;
    for (const EstimatedTrial& estimate : ranked_) {
      int& leaders = ahead[rivals_of(estimate.trial)];
      if (estimate.is_rough && leaders < kFirmLeaders) {
        again.push_back(estimate.trial);
      } else {
        kept.push_back(estimate);
      }
      if (counts_rough || !estimate.is_rough) ++leaders;
    }
    ranked_ = std::move(kept);
    add_estimates(again, Care::kEstimate);
  }
}

void Search::add_estimates(const std::vector<Trial>& trials, Care care) {
  const std::vector<std::vector<Trial>> batches = batches_of(trials);
  std::vector<std::vector<EstimatedTrial>> results(batches.size());
  run_jobs(batches.size(),
           [&](std::size_t index) { results[index] = estimates_of(batches[index], care); },
           {"searching"});
  for (const auto& batch : results) ranked_.insert(ranked_.end(), batch.begin(), batch.end());
  std::stable_sort(ranked_.begin(), ranked_.end(),
                   [](const EstimatedTrial& left, const EstimatedTrial& right) {
                     if (left.fits != right.fits) return left.fits;
                     return left.fits ? left.time_s < right.time_s : left.fullness < right.fullness;
                   });
}

std::vector<Trial> Search::try_defaults(const std::vector<const Scenario*>& layouts,
                                        const std::vector<Spec>& specs) {
  std::vector<Trial> defaults;
  for (const Scenario* layout : layouts) {
    for (const Spec& spec : specs) {
      const auto& repeats = spec.algorithm->repeats_another;
      if (specs.size() > 1 && repeats && repeats(layout->group())) continue;
      defaults.push_back({layout, spec});
    }
  }
  estimate(defaults);
  return defaults;
}

void Search::explore(const std::vector<const Scenario*>& layouts, const std::vector<Spec>& specs) {
  std::vector<Trial> defaults = try_defaults(layouts, specs);
  std::erase_if(defaults, [&](const Trial& trial) {
    const Workload& workload = trial.scenario->workload;
    return workload.mask.document_ends().size() * workload.ranks > kMostPiecesSearchedIfBehind &&
           is_far_behind(*trial.scenario, trial.spec);
  });
  for (const auto settings : {&Search::candidates, &Search::refinements}) {
    std::vector<Trial> trials;
    for (const Trial& trial : defaults) {
      const std::vector<Trial> more = (this->*settings)(*trial.scenario, trial.spec);
      trials.insert(trials.end(), more.begin(), more.end());
    }
    estimate(trials);
  }
}

bool Search::is_far_behind(const Scenario& layout, const Spec& spec) const {
  const auto own = std::ranges::find_if(ranked_, [&](const EstimatedTrial& estimate) {
    return estimate.trial.scenario == &layout && estimate.trial.spec.algorithm == spec.algorithm;
  });
  return own != ranked_.end() && own->time_s > kFarBehind * ranked_.front().time_s;
}

std::vector<Trial> Search::candidates(const Scenario& layout, const Spec& spec) const {
  if (!spec.algorithm->candidates) return {};
  const Workload workload = layout.group();
  std::vector<Trial> trials;
  for (const Options& setting : spec.algorithm->candidates(workload)) {
    trials.push_back({&layout, overridden(setting, spec)});
  }
  if (workload.mask.document_ends().size() >= kManyDocuments && is_far_behind(layout, spec)) {
    const double most_bytes = kMostTrafficIfBehind * sent_bytes_of_last_rank(spec, workload);
    std::erase_if(trials, [&](const Trial& trial) {
      return sent_bytes_of_last_rank(trial.spec, workload) > most_bytes;
    });
  }
  return trials;
}

std::vector<Trial> Search::refinements(const Scenario& layout, const Spec& spec) const {
  if (!spec.algorithm->refinements) return {};
  std::vector<const EstimatedTrial*> own;
  for (const EstimatedTrial& estimate : ranked_) {
    if (rivals_of(estimate.trial) == Rivals(&layout, spec.algorithm)) own.push_back(&estimate);
  }
  // By time alone, since a refinement may make a setting fit.
  std::ranges::stable_sort(own, {}, &EstimatedTrial::time_s);
  std::vector<Trial> trials;
  const bool whole = total_gpus(layout.workload, layout.step) <= kMostGpusRefinedWhole;
  for (int i = 0; i < std::ssize(own); ++i) {
    if (!whole && (i == kMostRefined || own[i]->time_s > kRefinedMargin * own.front()->time_s))
      break;
    for (const Options& setting :
         spec.algorithm->refinements(layout.group(), own[i]->trial.spec.options)) {
      trials.push_back({&layout, overridden(setting, spec)});
    }
  }
  return trials;
}

}  // namespace attn2d
