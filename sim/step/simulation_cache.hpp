#pragma once

#include <map>
#include <string>
#include <tuple>

#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

/// One engine on one topology, which simulates nothing twice. The topology must outlive it.
class SimulationCache {
 public:
  SimulationCache(const Topology& topology, Engine engine)
      : topology_(&topology), engine_(engine) {}

  const Topology& topology() const { return *topology_; }

  // Equal groups of neighbours fill the job's `job_gpus` and each do the same. These give the
  // slowest group's result.

  /// simulate(), without a timeline. Schedules are told apart by spec and workload.
  const Prediction& attention(const Schedule& schedule, int rank_stride, int job_gpus);
  double collective_s(const CollectiveRun& run, int job_gpus);

 private:
  const Topology* topology_;
  Engine engine_;
  std::map<std::string, Prediction> predictions_;
  std::map<std::tuple<Pattern, std::int64_t, int, int, int, int>, double> collective_seconds_;
};

}  // namespace attn2d
