#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <tuple>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/cost/scan_cost.hpp"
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

/// What it adds to a recurrent or convolution layer that the ranks share a sequence.
struct MixerCost {
  recurrent::Way way = recurrent::Way::kSummaries;
  // Of each pass.
  double comm_s = 0;
  double transfer_issue_s = 0;
  ExtraScan scan;         ///< the backward pass takes twice as long
  double sent_bytes = 0;  ///< by the busiest rank in both passes; only with Care::kReport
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
  /// On the tokens' layout under `attention`.
  const MixerCost& mixer(const recurrent::Shape& shape, recurrent::Way way,
                         const Schedule& attention, int rank_stride, int job_gpus);
  double collective_s(const CollectiveRun& run, int job_gpus);

 private:
  Prediction predict(const Schedule& schedule, Engine engine, int rank_stride, int job_gpus) const;
  Counts count(const Schedule& schedule) const;

  const Topology* topology_;
  Engine engine_;
  Care care_;
  std::map<std::string, SimulatedAttention> attention_;
  std::map<std::string, MixerCost> mixers_;
  std::map<std::tuple<Pattern, std::int64_t, int, int, int, int>, double> collective_seconds_;
};

}  // namespace attn2d
