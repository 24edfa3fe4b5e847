#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "attn2d/sim/cost/fingerprint.hpp"
#include "attn2d/sim/engine/graph/lowering.hpp"

// Finds out, from a few iterations, how a loop's work changes as it goes.
namespace attn2d {

/// How hard an engine tries before it accepts a fold.
struct Effort {
  /// GPUs x iterations that it is willing to simulate one by one.
  std::int64_t budget = 0;
  /// The relative error that it accepts while within that budget.
  double tolerance = 0;
  /// Reads every iteration of the first and the last GPU, to find any that stands out, and within
  /// the budget does not fold a loop whose messages change their routes.
  bool thorough = false;
};

/// What one iteration asks of the GPUs if nothing makes them wait.
struct Demand {
  std::array<double, kStreamCount> slowest_stream_s{};  ///< over the GPUs
  std::vector<double> overlapped_s;                     ///< for each GPU, its slowest stream
  std::vector<double> serial_s;                         ///< for each GPU, all its streams
  Fingerprint routes = 0;                               ///< of all its flows

  double slowest_s() const;
  bool resembles(const Demand& other) const;
};

/// Iterations at each end of a loop that are always simulated, as they fill and drain pipelines.
inline constexpr int kEdgeIterations = 2;

struct LoopSurvey {
  int count = 0;
  bool affordable = true;  ///< simulating all of it is within the budget
  /// By iteration. Empty for a loop that is not to be folded.
  std::map<int, Demand> probes;
  /// A loop that changes as it goes, but is not affordable, is timed up to this iteration and
  /// scaled by its demand. 0 otherwise.
  int typical_iteration = 0;
  /// No window starts before this iteration, as work from before the loop is still under way.
  int first_clear_iteration = 0;

  /// The sum of Demand::slowest_s() over the iterations between the edges, by interpolation.
  double total_demand_s() const;
  /// The share of the loop's time that probes cannot vouch for: because the slowest GPU is not
  /// always the same one, or because the demand changes between two of them.
  double doubt() const;
};

std::vector<LoopSurvey> survey_loops(const PlacedPass& source, std::span<const int> gpus,
                                     std::span<const int> loop_counts, const Effort& effort);

}  // namespace attn2d
