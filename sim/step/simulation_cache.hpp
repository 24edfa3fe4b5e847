#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <tuple>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// How many ranks a result is worth.
enum class Care : std::uint8_t {
  kRough,     ///< see SimulationOptions::rough
  kEstimate,  ///< to rank settings by
  kReport,
};

struct SimulatedAttention {
  Prediction prediction;
  Counts counts;  ///< of the busiest rank; bytes and FLOPs only with Care::kReport
};

/// One engine on one topology, which simulates nothing twice. The topology must outlive it.
class SimulationCache {
 public:
  SimulationCache(const Topology& topology, Engine engine, Care care = Care::kReport)
      : topology_(&topology), engine_(engine), care_(care) {}

  const Topology& topology() const { return *topology_; }

  // Equal groups of neighbours fill the job's `job_gpus` and each do the same. These give the
  // slowest group's result.

  /// simulate(), without a timeline. Schedules are told apart by spec and workload.
  const SimulatedAttention& attention(const Schedule& schedule, int rank_stride, int job_gpus);
  double collective_s(const CollectiveRun& run, int job_gpus);

 private:
  Counts count(const Schedule& schedule) const;

  const Topology* topology_;
  Engine engine_;
  Care care_;
  std::map<std::string, SimulatedAttention> attention_;
  std::map<std::tuple<Pattern, std::int64_t, int, int, int, int>, double> collective_seconds_;
};

}  // namespace attn2d
