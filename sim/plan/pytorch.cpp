#include "attn2d/sim/plan/pytorch.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <functional>
#include <limits>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/launch/megatron.hpp"
#include "attn2d/sim/launch/transformers.hpp"

namespace attn2d {
namespace {

/// The cost of kernel calls can change which is fastest, so this many of each kind are estimated
/// again.
constexpr int kLeadersCountedAgain = 4;
constexpr double kMostBehindCountedAgain = 2;
constexpr int kRanksCompared = 8;

bool keeps_attention(const Evaluation& evaluation) {
  return evaluation.step && evaluation.step->setting.keeps_attention;
}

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

/// With the calls that attn2d.torch makes, and these choices where no flag has made them.
Scenario in_adapter(Scenario scenario, bool sends_latent, std::vector<recurrent::Way> ways) {
  use_torch_calls(scenario.topology, scenario.workload.type);
  StepOptions& step = scenario.step;
  step.sends_latent = step.sends_latent.value_or(sends_latent);
  if (step.recurrent_ways.empty()) step.recurrent_ways = std::move(ways);
  return scenario;
}

/// Each rank of cp.pool gives a batch of its own.
bool pools_single_ranks(const Scenario& scenario) {
  return scenario.pooling.replicas > 1 && scenario.as_loaded().workload.ranks == 1;
}

/// What the line's time assumes of the data loader, as comments before it.
std::vector<std::string> after_loader_notes(const Scenario& scenario, bool joins_packs,
                                            const std::vector<std::string>& code) {
  std::vector<std::string> lines;
  if (scenario.pooling.deals) lines.push_back("# load each step through " + dealing_call(scenario));
  if (scenario.pooling.replicas > 1 && !joins_packs) {
    lines.push_back(
        fmt::format("# join the micro-batches of {} replicas into one sequence, for their {} ranks",
                    scenario.pooling.replicas, scenario.workload.ranks));
  }
  lines.insert(lines.end(), code.begin(), code.end());
  return lines;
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
          fmt::format("out = cp.{}{})  # of the tokens at cp.positions",
                      workload.latent ? "latent_attention(q, latent, up" : "attention(q, k, v",
                      workload.sparsity ? ", selection=selection" : "")};
}

std::vector<std::string> transformers_code(const Scenario& scenario, const std::string& spec,
                                           bool keeps) {
  return {"cp = attn2d.transformers.parallelize(model,",
          fmt::format("    {}{}algorithm=\"{}\")", group_argument(scenario),
                      keeps ? "keep_attention=True, " : "", spec),
          fmt::format("loss = model(**cp.{}(batch)).loss",
                      pools_single_ranks(scenario) ? "pool" : "shard")};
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
  const bool is_compressed = layout.workload.sparsity.pool > 1;  // which attn2d.torch lacks
  if (layout.workload.ranks == 1 || !layout.workload.training || is_compressed) return {};
  const bool has_calls = layout.topology.attention.calls != AttentionCalls::kFused;
  const Scenario scenario = in_adapter(layout, true, all_ways());
  // attn2d.megatron is given expanded keys, and leaves recurrent layers to Megatron-LM.
  const Scenario expanded = in_adapter(layout, false, {recurrent::Way::kHeads});
  const bool has_choices =
      layout.workload.expands_latent() || (layout.model && has_linear_mixers(*layout.model));
  const Scenario& megatron = has_choices ? expanded : scenario;
  std::vector<Trial> trials;
  for (const Spec& spec : leading_specs(search, layout, kLeadersCountedAgain, shards_tokens)) {
    trials.push_back({&scenario, spec});
  }
  const int for_megatron = layout.workload.sparsity ? 0 : kLeadersCountedAgain;
  for (const Spec& spec : leading_specs(search, layout, for_megatron, has_megatrons_shards)) {
    trials.push_back({&megatron, spec});
  }
  Search counted;
  counted.estimate(trials);

  const std::vector<Spec> any = leading_specs(counted, scenario, 1, shards_tokens);
  const std::vector<Spec> zigzag =
      leading_specs(counted, megatron, std::min(for_megatron, 1), has_megatrons_shards);
  if (any.empty()) return {};
  trials = {{&scenario, any.front()}};
  if (!zigzag.empty() && (has_choices || to_string(zigzag.front()) != to_string(any.front()))) {
    trials.push_back({&megatron, zigzag.front()});
  }
  // Only attn2d.transformers keeps attention, so the other lines are timed again without that.
  std::vector<Evaluation> timed(trials.size()), recomputing(trials.size());
  run_jobs(trials.size(), [&](std::size_t index) {
    const auto known = std::ranges::find_if(confirmed, [&](const Choice& choice) {
      return has_calls && !has_choices && choice.trial.scenario == &layout &&
             to_string(choice.trial.spec) == to_string(trials[index].spec);
    });
    const Trial& trial = trials[index];
    SimulationCache simulations(trial.scenario->topology, trial.scenario->engine);
    timed[index] = known != confirmed.end() ? known->evaluation : evaluate_time(trial, simulations);
    Scenario plain = *trial.scenario;
    plain.step.keeps_attention = false;
    recomputing[index] = keeps_attention(timed[index])
                             ? evaluate_time({&plain, trial.spec}, simulations)
                             : timed[index];
  });
  const auto best_of = [&](const std::vector<Evaluation>& all) {
    return has_choices ? all.front() : std::min(all.front(), all.back(), ranks_before);
  };
  const auto setting = [&](const Evaluation& evaluation, const std::vector<std::string>& code,
                           bool joins_packs = false) {
    return PytorchSetting{evaluation.spec, evaluation.time_s(),
                          after_loader_notes(scenario, joins_packs, code)};
  };
  const Evaluation plain = best_of(recomputing);
  PytorchAdvice advice{.kernels = scenario.topology.attention.kernels,
                       .torch = setting(plain, torch_code(scenario, plain.spec))};
  if (scenario.workload.mask.is_causal() && (!scenario.model || scenario.model->adapter_takes_it)) {
    const Evaluation best = best_of(timed);
    advice.transformers =
        setting(best, transformers_code(scenario, best.spec, keeps_attention(best)),
                pools_single_ranks(scenario));
  }
  if (!zigzag.empty()) {
    advice.megatron = setting(recomputing.back(), megatron_code(scenario, recomputing.back().spec));
  }
  return advice;
}

}  // namespace attn2d
