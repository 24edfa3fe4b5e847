#include "attn2d/sim/plan/defaults.hpp"

#include <algorithm>

#include "attn2d/sim/plan/search.hpp"

namespace attn2d {
namespace {

/// Nothing folds under documents, so past so many documents times ranks a search is `plan`'s job.
constexpr std::size_t kMostPiecesSearched = 32'768;

/// An estimate on one switch reads three nodes' programs, and a second look reads every GPU's. So
/// as many of the best settings get one as so many GPUs allow.
constexpr int kGpusLookedAtAgain = 4096;

/// Three nodes may miss the busiest rank, so SimGrid decides between settings this close.
constexpr double kCloseCall = 1.02;
constexpr std::size_t kMostConfirmed = 2;

bool leaves_a_choice(const Scenario& scenario, const Spec& spec) {
  if (!spec.algorithm->tuned) return false;
  const std::optional<Schedule> schedule = feasible_schedule(scenario, spec);
  if (!schedule || schedule->spec == to_string(spec)) return false;
  const std::size_t documents =
      on_each_pack(schedule->workload, scenario.step.packs).front().mask.document_ends().size();
  return documents * schedule->workload.ranks <= kMostPiecesSearched;
}

Spec confirmed_best(const Scenario& scenario, const std::vector<EstimatedTrial>& ranked) {
  if (scenario.engine == Engine::kAnalytic || scenario.step.packs) return ranked.front().trial.spec;
  std::vector<Trial> close;
  for (const EstimatedTrial& estimate : ranked) {
    if (close.size() < kMostConfirmed && estimate.fits &&
        estimate.time_s <= kCloseCall * ranked.front().time_s) {
      close.push_back({&scenario, estimate.trial.spec});
    }
  }
  if (close.size() < 2) return ranked.front().trial.spec;
  const std::vector<Evaluation> confirmed = evaluate_all(close, "confirming");
  return close[std::ranges::min_element(confirmed, ranks_before) - confirmed.begin()].spec;
}

Spec best_setting(const Scenario& scenario, const Spec& spec) {
  Scenario on_switch = scenario;
  NetworkSpec& network = on_switch.topology.network;
  const bool has_fabric = network.fabric != Fabric::kSwitch && !network.routes;
  if (has_fabric) network.fabric = Fabric::kSwitch;
  Search search;
  search.explore({&on_switch}, {spec});
  if (search.ranked().empty()) return spec;

  const std::size_t affordable = kGpusLookedAtAgain / total_gpus(scenario.workload, scenario.step);
  if (affordable < 2) return search.ranked().front().trial.spec;
  if (!has_fabric) return confirmed_best(scenario, search.ranked());
  std::vector<Trial> leaders;
  for (const EstimatedTrial& estimate : search.ranked()) {
    if (leaders.size() < affordable) leaders.push_back({&scenario, estimate.trial.spec});
  }
  Search on_fabric;
  on_fabric.estimate(leaders);
  return on_fabric.ranked().at(0).trial.spec;
}

}  // namespace

std::vector<Trial> with_chosen_options(const Scenario& scenario, const std::vector<Spec>& specs,
                                       bool timeline) {
  for (const Spec& spec : specs) check_limits(scenario, spec, timeline);
  std::vector<Trial> trials;
  std::optional<Options> of_plain_attn2d_plus;
  for (const Spec& spec : specs) {
    Trial& trial = trials.emplace_back(Trial{&scenario, spec, to_string(spec)});
    if (!leaves_a_choice(scenario, spec)) continue;
    const auto& repeats = spec.algorithm->repeats_another;
    const bool plain =
        trial.asked == spec.algorithm->name && (!repeats || repeats(scenario.group()));
    if (plain && repeats && of_plain_attn2d_plus) {
      trial.spec.options = *of_plain_attn2d_plus;
    } else {
      trial.spec = best_setting(scenario, spec);
      if (plain && !repeats) of_plain_attn2d_plus = trial.spec.options;
    }
  }
  return trials;
}

}  // namespace attn2d
