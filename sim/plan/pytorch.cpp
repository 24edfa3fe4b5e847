#include "attn2d/sim/plan/pytorch.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <functional>
#include <limits>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/launch/megatron.hpp"
#include "attn2d/topologies/kernels.hpp"

namespace attn2d {
namespace {

/// The cost of kernel calls can change which is fastest, so this many of each kind are estimated
/// again.
constexpr int kLeadersCountedAgain = 4;
constexpr double kMostBehindCountedAgain = 2;
constexpr int kRanksCompared = 8;

bool shards_tokens(const Trial& trial) {
  return shard_of(group_schedule(*trial.scenario, trial.spec), 0).has_value();
}

/// Judged on a sample of the ranks; attn2d.megatron compares them all.
bool has_megatrons_shards(const Trial& trial) {
  const Schedule schedule = group_schedule(*trial.scenario, trial.spec);
  const Schedule ring = group_schedule(*trial.scenario, parse_spec(kBaselineAlgorithm));
  const int ranks = schedule.workload.ranks;
  for (int rank = 0; rank < ranks; rank += (ranks / kRanksCompared) | 1) {
    if (shard_of(schedule, rank) != shard_of(ring, rank)) return false;
  }
  return true;
}

std::vector<Spec> leading_specs(const Search& search, const Scenario& layout, int most,
                                const std::function<bool(const Trial&)>& serves) {
  std::vector<Spec> specs;
  double slowest_s = std::numeric_limits<double>::infinity();
  for (const EstimatedTrial& estimate : search.ranked()) {
    if (!estimate.fits || std::ssize(specs) == most || estimate.time_s > slowest_s) break;
    if (estimate.trial.scenario == &layout && serves(estimate.trial)) {
      specs.push_back(estimate.trial.spec);
      slowest_s = std::min(slowest_s, kMostBehindCountedAgain * estimate.time_s);
    }
  }
  return specs;
}

std::string group_argument(const Scenario& scenario) {
  const bool whole_job = total_gpus(scenario.workload, scenario.step) == scenario.workload.ranks;
  return whole_job ? "" : "group=context_group, ";
}

std::vector<std::string> torch_code(const Scenario& scenario, const std::string& spec) {
  const Workload workload = scenario.group();
  std::string shape = fmt::format("{}, heads={}, kv_heads={}, head_dim={},", workload.seq,
                                  workload.heads, workload.kv_heads, workload.head_dim);
  if (workload.v_head_dim != workload.head_dim) {
    shape += fmt::format(" v_head_dim={},", workload.v_head_dim);
  }
  if (!workload.mask.is_causal()) shape += " causal=False,";
  if (workload.mask.window() > 0) shape += fmt::format(" window={},", workload.mask.window());
  if (workload.mask.document_ends().size() > 1) shape += " documents=lengths,";
  return {"cp = attn2d.torch.ContextParallel(" + shape,
          fmt::format("    {}algorithm=\"{}\")", group_argument(scenario), spec),
          "out = cp.attention(q, k, v)  # of the tokens at cp.positions"};
}

std::vector<std::string> transformers_code(const Scenario& scenario, const std::string& spec) {
  return {"cp = attn2d.transformers.parallelize(model,",
          fmt::format("    {}algorithm=\"{}\")", group_argument(scenario), spec),
          "loss = model(**cp.shard(batch)).loss"};
}

std::vector<std::string> megatron_code(const Scenario& scenario, const std::string& spec) {
  std::string flags = fmt::format("# with --context-parallel-size {}", scenario.workload.ranks);
  if (const std::int64_t seq = megatron_padded_seq(scenario); seq != scenario.workload.seq) {
    flags += fmt::format(" --seq-length {}, which it can split", seq);
  }
  return {flags, "spec.submodules.self_attention.submodules.core_attention = ModuleSpec(",
          "    attn2d.megatron.CoreAttention,",
          fmt::format(R"(    params={{"algorithm": "{}"}}))", spec)};
}

}  // namespace

PytorchAdvice pytorch_advice(const Search& search, const Scenario& layout,
                             const std::vector<Choice>& confirmed) {
  if (layout.workload.ranks == 1 || !layout.workload.training) return {};
  Scenario scenario = layout;
  const bool has_calls = layout.topology.attention.calls != AttentionCalls::kFused;
  if (!has_calls) {
    const bool flash = scenario.workload.type != DataType::kFp32;
    use_calls(scenario.topology, flash ? AttentionCalls::kStockVarlen : AttentionCalls::kStock);
  }
  std::vector<Trial> trials;
  for (const auto serves : {shards_tokens, has_megatrons_shards}) {
    for (const Spec& spec : leading_specs(search, layout, kLeadersCountedAgain, serves)) {
      trials.push_back({&scenario, spec});
    }
  }
  Search counted;
  counted.estimate(trials);

  const std::vector<Spec> any = leading_specs(counted, scenario, 1, shards_tokens);
  const std::vector<Spec> zigzag = leading_specs(counted, scenario, 1, has_megatrons_shards);
  if (any.empty()) return {};
  trials = {{&scenario, any.front()}};
  if (!zigzag.empty() && to_string(zigzag.front()) != to_string(any.front())) {
    trials.push_back({&scenario, zigzag.front()});
  }
  std::vector<Evaluation> timed(trials.size());
  run_jobs(trials.size(), [&](std::size_t index) {
    const auto known = std::ranges::find_if(confirmed, [&](const Choice& choice) {
      return has_calls && choice.trial.scenario == &layout &&
             to_string(choice.trial.spec) == to_string(trials[index].spec);
    });
    timed[index] = known != confirmed.end() ? known->evaluation : evaluate(trials[index]);
  });
  const Evaluation& best = std::min(timed.front(), timed.back(), ranks_before);
  const auto setting = [&](const Evaluation& evaluation, const auto& code) {
    return PytorchSetting{evaluation.spec, evaluation.time_s(), code(scenario, evaluation.spec)};
  };
  PytorchAdvice advice{.kernels = scenario.topology.attention.kernels,
                       .torch = setting(best, torch_code)};
  if (scenario.workload.mask.is_causal() && (!scenario.model || scenario.model->adapter_takes_it)) {
    advice.transformers = setting(best, transformers_code);
  }
  if (!zigzag.empty()) advice.megatron = setting(timed.back(), megatron_code);
  return advice;
}

}  // namespace attn2d
