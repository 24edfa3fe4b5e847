#pragma once

#include <set>
#include <string>
#include <utility>
#include <vector>

#include "attn2d/sim/scenario/evaluation.hpp"

namespace attn2d {

/// A trial, with every option filled in, as the analytic engine sees it.
struct EstimatedTrial {
  Trial trial;
  double time_s = 0;
  double wait_s = 0;  ///< its part that is spent waiting for the slowest replica
  bool fits = false;
  double fullness = 0;         ///< as in StepPrediction
  bool has_objection = false;  ///< of the framework, to the step's setting
  bool is_rough = false;       ///< see SimulationOptions::rough
};

/// A trial, evaluated with its scenario's own engine.
struct Choice {
  Trial trial;
  Evaluation evaluation;
};

/// Estimates trials on all cores, and keeps them ranked. Of an algorithm's many settings in a large
/// layout, those that a rough estimate puts behind its fastest get no other.
class Search {
 public:
  /// Passes over those that are infeasible.
  void estimate(const std::vector<Trial>& trials);

  /// Estimates each spec as it is in these layouts, and returns those trials.
  std::vector<Trial> try_defaults(const std::vector<const Scenario*>& layouts,
                                  const std::vector<Spec>& specs);

  /// Tries each spec's candidates in these layouts, and then refines the best of them. Options that
  /// a spec sets stay as they are.
  void explore(const std::vector<const Scenario*>& layouts, const std::vector<Spec>& specs);

  /// Those that fit, fastest first; then the others, leanest first.
  const std::vector<EstimatedTrial>& ranked() const { return ranked_; }

 private:
  void add_estimates(const std::vector<Trial>& trials, Care care);
  void firm_up_leaders();
  bool is_far_behind(const Scenario& layout, const Spec& spec) const;
  std::vector<Trial> candidates(const Scenario& layout, const Spec& spec) const;
  std::vector<Trial> refinements(const Scenario& layout, const Spec& spec) const;

  std::vector<EstimatedTrial> ranked_;
  std::set<std::pair<const Scenario*, std::string>> tried_;
};

}  // namespace attn2d
