#include "attn2d/sim/scenario/serving.hpp"

#include <algorithm>
#include <numeric>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr const char* kDecodingAlgorithm = "tree";

double next_token_s(Scenario scenario, const Spec& spec) {
  scenario.workload.cached = std::min(scenario.workload.total_tokens(), kMaxTokens - 1);
  scenario.workload.seq = 1;
  set_decoding_defaults(scenario, false, true);
  SimulationCache simulations(scenario.topology, scenario.engine);
  return predict_step(scenario.model.value(), spec, scenario.workload, scenario.step, simulations)
      .step_s;
}

std::int64_t longest_context(Scenario scenario, const Spec& spec) {
  constexpr int kMostTrials = 24;
  constexpr double kPrecision = 1e-3;
  Workload& workload = scenario.workload;
  const auto excess_bytes = [&](std::int64_t cached) {
    workload.cached = cached;
    return step_memory_bytes(scenario.model.value(), spec, workload, scenario.step,
                             scenario.topology) -
           scenario.topology.gpu.memory_bytes;
  };
  // Within the limits of validate().
  const double token_elements =
      1.0 * workload.batch * workload.heads * std::max(workload.head_dim, workload.v_head_dim);
  std::int64_t low = 1;
  auto high =
      std::min(kMaxTokens, static_cast<std::int64_t>(0x1p47 / token_elements)) - workload.seq;
  double low_bytes = excess_bytes(low);
  if (low_bytes > 0 || high <= low) return low_bytes > 0 ? 0 : workload.seq;
  double high_bytes = excess_bytes(high);
  if (high_bytes <= 0) return high + workload.seq;
  // Memory is all but linear in the length, so each trial aims just to one side of the limit.
  for (int trial = 0; trial < kMostTrials && high - low > 1 + kPrecision * low; ++trial) {
    const double aim = (low - (high - low) * low_bytes / (high_bytes - low_bytes)) *
                       (1 + (trial % 2 == 0 ? kPrecision : -kPrecision) / 3);
    const auto middle = std::clamp(static_cast<std::int64_t>(aim), low + 1, high - 1);
    const double bytes = excess_bytes(middle);
    (bytes > 0 ? high : low) = middle;
    (bytes > 0 ? high_bytes : low_bytes) = bytes;
  }
  return low + workload.seq;
}

}  // namespace

void set_decoding_defaults(Scenario& scenario, bool micro_batch_given, bool graphs) {
  StepOptions& step = scenario.step;
  const int sequences = std::max(1, scenario.workload.batch / step.data_parallel);
  if (!micro_batch_given)
    step.micro_batch = sequences / std::gcd(sequences, step.pipeline_parallel);
  if (graphs) use_cuda_graphs(scenario);
}

Serving predict_serving(const Scenario& scenario, const Spec& spec, const StepPrediction& prefill) {
  if (scenario.step.packs || !scenario.workload.mask.document_ends().empty()) return {};
  // The weights stay where the prefill had them.
  Scenario later = scenario;
  const Setting& setting = prefill.setting;
  later.step.zero = setting.zero;
  later.step.virtual_stages = setting.virtual_stages;
  later.step.expert_parallel = setting.expert_parallel;
  Serving serving;
  try {
    if (spec.algorithm->takes_cache) {
      serving.longest_context = longest_context(later, spec);
      serving.next_token_s = later.workload.decodes() ? prefill.step_s : next_token_s(later, spec);
    }
  } catch (const Infeasible&) {
    serving = {};  // its options are for an empty cache alone
  }
  if (!scenario.step.searches_all || scenario.workload.decodes()) return serving;

  // A server may switch to an algorithm for decoding, which leaves the cache where it lies.
  if (make_schedule(spec, later.group()).splits_weights) {
    if (!can_split_heads(later, later.workload.ranks)) return serving;
    later.step.tensor_parallel = later.workload.ranks;
    later.workload.ranks = 1;
  }
  serving.next_token_s = std::min(serving.next_token_s.value_or(kUnlimited),
                                  next_token_s(later, parse_spec(kDecodingAlgorithm)));
  return serving;
}

}  // namespace attn2d
