#include "attn2d/sim/scenario/ranges.hpp"

#include <algorithm>
#include <cmath>

namespace attn2d {
namespace {

/// Of measured over predicted.
struct Factors {
  double low = 1;
  double high = 1;
};

// The first and last deciles of the rows that were kept out of the fit.
constexpr Factors kAttention{0.89, 1.11};
constexpr Factors kStep{0.89, 1.28};
/// The same of real runs over the ideal step.
constexpr Factors kIdealStep{0.95, 1.45};
/// Short runs are at the mercy of the host. Half of this is added at kShortSeconds.
constexpr double kShortRunExcess = 0.4;
constexpr double kShortSeconds = 7e-3;

// Assumed, for parts that nothing has checked.
constexpr Factors kUncheckedKernels{0.9, 1.2};
constexpr Factors kUncheckedLinks{0.97, 1.05};
/// Collectives on five clusters took 2.5 times what their datasheets gave, at the median.
constexpr double kUncheckedTransferExcess = 1.5;
/// Kernels that are given the GPU's whole peak: real ones reach about this share of it.
constexpr double kUsualEfficiency = 0.6;

bool is_checked(const Topology& topology, const TopologyParts& parts) {
  const Provenance weakest = weakest_provenance(topology, parts);
  return weakest == Provenance::kCalibrated || weakest == Provenance::kFittedToPaper;
}

/// `waiting` is the share of the time that transfers take and nothing hides.
TimeRange widened(const Scenario& scenario, double seconds, Factors factors, double waiting) {
  const Topology& topology = scenario.topology;
  TopologyParts links = parts_of_job(scenario);
  std::erase(links, TopologyPart::kKernels);
  // No sparse kernel has been set beside a measurement.
  if (scenario.workload.sparsity || !is_checked(topology, {TopologyPart::kKernels})) {
    const double optimism = topology.attention.forward.efficiency < 1 ? 1 : 1 / kUsualEfficiency;
    factors.low *= kUncheckedKernels.low;
    factors.high *= 1 + (1 - waiting) * (kUncheckedKernels.high * optimism - 1);
  }
  if (!is_checked(topology, links)) {
    factors.low *= kUncheckedLinks.low;
    factors.high *= kUncheckedLinks.high + waiting * kUncheckedTransferExcess;
  }
  return {seconds * factors.low, seconds * factors.high};
}

double waiting_share(const Prediction& attention) {
  const double waiting_s = attention.exposed_comm_s - attention.host_wait_s();
  return waiting_s > 0 ? waiting_s / attention.attention_s() : 0;
}

bool is_in_doubt(const Scenario& scenario) {
  return scenario.model && !scenario.model->warnings.empty();
}

}  // namespace

TopologyParts parts_of_job(const Scenario& scenario) {
  return parts_in_use(
      scenario.topology.nodes,
      std::min(scenario.topology.node.gpus, total_gpus(scenario.workload, scenario.step)));
}

std::optional<TimeRange> attention_range(const Scenario& scenario, const Prediction& attention) {
  if (is_in_doubt(scenario)) return std::nullopt;
  const double seconds = attention.attention_s();
  const double folding = attention.folding.uncertainty;
  const double short_run = kShortRunExcess / (1 + std::pow(seconds / kShortSeconds, 2));
  return widened(scenario, seconds,
                 {kAttention.low / (1 + folding), kAttention.high + short_run + folding},
                 waiting_share(attention));
}

std::optional<TimeRange> step_range(const Scenario& scenario, const StepPrediction& step,
                                    const Prediction& attention) {
  if (is_in_doubt(scenario)) return std::nullopt;
  const StepTimes& times = step.times;
  const double waiting_s = times.attention_s * waiting_share(attention) + times.tensor_comm_s +
                           times.weight_comm_s + times.pipeline_comm_s + times.expert_comm_s +
                           times.mixer_comm_s;
  const bool ideal = scenario.step.framework.is_ideal() && scenario.workload.training;
  return widened(scenario, step.step_s, ideal ? kIdealStep : kStep, waiting_s / step.step_s);
}

}  // namespace attn2d
