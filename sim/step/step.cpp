#include "attn2d/sim/step/step.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/sim/step/costs/memory.hpp"
#include "attn2d/sim/step/costs/pipeline.hpp"
#include "attn2d/sim/step/frameworks/framework_limits.hpp"
#include "attn2d/sim/step/imbalance.hpp"
#include "attn2d/sim/step/mixers.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/sim/step/settings.hpp"

namespace attn2d {
namespace {

AttentionCost attention_memory(const Counts& counts) {
  return {.saved_bytes = static_cast<double>(counts.saved_bytes),
          .peak_bytes = static_cast<double>(counts.peak_bytes),
          .kept_bytes = static_cast<double>(counts.kept_bytes)};
}

AttentionCost simulated_attention(const Spec& spec, const Workload& workload, const Layout& layout,
                                  const StepOptions& options, SimulationCache& simulations) {
  const PackedPrediction predicted = predict_on_packs(spec, workload, options, simulations);
  const Prediction& mean = predicted.attention;
  // In a step the host runs ahead during the GEMMs, so its work counts with the whole layer's.
  AttentionCost cost = attention_memory(predicted.counts);
  cost.forward_s = mean.forward_s - mean.forward_host.wait_s;
  cost.backward_s = mean.backward_s - mean.backward_host.wait_s;
  cost.forward_issue_s = mean.forward_host.issue_s;
  cost.backward_issue_s = mean.backward_host.issue_s;
  const bool weights_cross_nodes = layout.stage_gpus > simulations.topology().node.gpus;
  const auto shared = std::ranges::find(mean.links, weights_cross_nodes, &LinkUse::between_nodes);
  if (shared != mean.links.end()) {
    cost.link_utilisation =
        shared->utilisation * mean.attention_s() / (cost.forward_s + cost.backward_s);
  }
  return cost;
}

AttentionCost ideal_attention(const Workload& workload, const Packs& packs,
                              const Topology& topology) {
  const auto share_s = [&](Pass pass) {
    return mean_on_packs(workload, packs, [&](const Workload& pack) {
      return even_attention_s(pack, pass, topology);
    });
  };
  return {share_s(Pass::kForward), share_s(Pass::kBackward)};
}

/// Attention's time in recomputation, over its time in the two passes.
double attention_run_again(const Stage& stage, const Setting& setting, const Layout& layout) {
  double again_s = 0;
  double passes_s = 0;
  for (const TreatedRun& run : treated(stage, setting, layout)) {
    again_s += run.count * run.again.attention_s;
    passes_s += run.count * (run.part->forward.attention_s + run.part->backward.attention_s);
  }
  return again_s > 0 ? again_s / passes_s : 0;
}

/// GPUs wait for each other in every layer, so the slowest sets the pace.
double slowest_gpu_slowdown(const Topology& topology, int gpus) {
  double slowdown = 1;
  for (const Straggler& straggler : topology.stragglers) {
    if (straggler.part == Straggler::Part::kGpu && straggler.gpu < gpus) {
      slowdown = std::max(slowdown, straggler.slowdown);
    }
  }
  return slowdown;
}

/// Finds the fastest setting that fits, or else the leanest. It takes one that the framework cannot
/// run only if the options leave no other.
class SettingSearch {
 public:
  SettingSearch(const Layout& layout, const Topology& topology, const StepOptions& options,
                const StepTraffic& traffic, Imbalance imbalance = {})
      : layout_(layout),
        topology_(topology),
        options_(options),
        traffic_(traffic),
        imbalance_(std::move(imbalance)) {}

  /// Asks for the attention of each kind of layer once. Without `mixers`, splitting them is free.
  StepPrediction run(const std::function<AttentionCost(const Workload&)>& cost_of, double slowdown,
                     std::span<const MixerChoice> mixers = {}) {
    mixers_ = mixers;
    const std::vector<Setting> settings = part_settings(layout_, options_, topology_.gpu);
    const std::vector<int> chunk_counts = virtual_stage_counts(layout_, options_);
    for (const AttentionKind& kind : attention_kinds(layout_.model)) {
      attention_.emplace_back(kind, cost_of(layout_.attention_of(kind.shape, kind.window)));
    }
    for (const Setting& setting : settings) {
      for (const Setting& saver : memory_savers(setting, layout_, options_)) {
        try_parts(saver, chunk_counts, slowdown);
      }
    }
    if (!best_.fits) try_parts(best_.setting, {best_.setting.virtual_stages}, slowdown, true);
    return best_;
  }

 private:
  AttentionCost attention_of(const Layer& layer) const {
    const auto known = std::ranges::find_if(attention_, [&](const auto& entry) {
      return layer.attention && entry.first.describes(*layer.attention);
    });
    return known == attention_.end() ? AttentionCost() : known->second;
  }

  MixerCost mixer_of(const Layer& layer) const {
    const auto known = std::ranges::find_if(mixers_, [&](const MixerChoice& choice) {
      return choice.kind.shape == mixer_shape(layout_.model, layer);
    });
    return known == mixers_.end() ? MixerCost() : known->cost;
  }

  /// Timing simulates collectives, so a setting that does not fit is timed only if it is `chosen`.
  void try_parts(Setting setting, const std::vector<int>& chunk_counts, double slowdown,
                 bool chosen = false) {
    const PartCosts costs(layout_, topology_.gpu, setting, traffic_, slowdown);
    const PricedModel model(layout_, costs, [&](const Layer& layer) {
      return costs.layer(layer, attention_of(layer), mixer_of(layer));
    });
    for (const int chunks : chunk_counts) {
      const std::vector<Stage> stages = model.stages(layout_.stages, chunks);
      const Pipeline pipeline{layout_, topology_, costs, model, traffic_, stages};
      if (chosen) return add_times(pipeline, best_);
      setting.virtual_stages = chunks;
      for (const Zero zero : zero_stages(layout_, options_)) {
        setting.zero = zero;
        for (const bool keeps : attention_keeping(layout_, options_)) {
          setting.keeps_attention = keeps;
          try_recomputations(pipeline, recomputations(setting, layout_, options_));
        }
      }
    }
  }

  void try_recomputations(const Pipeline& pipeline, const std::vector<Setting>& trials) {
    if (const StepPrediction leanest = sized(pipeline, trials.back()); !leanest.fits) {
      return keep_if_best(leanest);
    }
    for (const Setting& trial : trials) {
      StepPrediction step = sized(pipeline, trial);
      if (step.fits) add_times(pipeline, step);
      keep_if_best(step);
      // Recomputing more layers than fit safely only costs time.
      if (step.fits && !step.tight && trial.recompute == Recompute::kNone) break;
    }
  }

  StepPrediction sized(const Pipeline& pipeline, const Setting& setting) const {
    StepPrediction step{.objection = framework_objection(setting, layout_),
                        .setting = setting,
                        .memory = step_memory(pipeline.stages, setting, layout_, topology_)};
    step.peak_memory_bytes = step.memory.total_bytes();
    step.fullness = std::max(step.peak_memory_bytes / topology_.gpu.memory_bytes,
                             step.memory.host_bytes / topology_.node.host_memory_bytes);
    step.fits = step.fullness <= 1;
    step.tight = std::abs(step.fullness - 1) < kTightShare;
    return step;
  }

  void keep_if_best(const StepPrediction& step) {
    const auto order = [&](const StepPrediction& any) {
      return std::tuple(any.objection != nullptr && !options_.exceeds_framework, !any.fits,
                        any.fits ? any.planned_s(options_) : any.fullness);
    };
    if (order(step) < order(best_)) best_ = step;
  }

  void add_times(const Pipeline& pipeline, StepPrediction& step) const {
    step.times = step_times(pipeline, step.setting);
    if (options_.packs && layout_.attention.training)
      add_imbalance(pipeline, step.setting, step.times);
    step.step_s = step.times.total_s();
  }

  /// Parts are priced for the longest micro-batch, but attention for the mean one.
  void add_imbalance(const Pipeline& pipeline, const Setting& setting, StepTimes& times) const {
    const double again_s =
        times.attention_s * attention_run_again(pipeline.stages.back(), setting, layout_);
    const double attention_again_s = std::min(again_s, times.recompute_s);
    const double busy_s = times.total_s() - times.bubble_s;
    times.recompute_s -= attention_again_s;
    double token_s = 0;
    for (double* seconds : {&times.gemm_s, &times.elementwise_s, &times.recompute_s,
                            &times.tensor_comm_s, &times.expert_comm_s, &times.pipeline_comm_s}) {
      *seconds *= imbalance_.fill();
      token_s += *seconds;
    }
    times.recompute_s += attention_again_s;
    times.bubble_s *= (times.total_s() - times.bubble_s) / busy_s;
    // Replicas that meet only once a step let their micro-batches even out.
    const int between_meetings = reduces_often(setting, layout_) ? 1 : layout_.micro_batches;
    times.replica_wait_s = imbalance_.wait_s(times.attention_s + attention_again_s, token_s,
                                             between_meetings * layout_.attention.batch);
  }

  const Layout& layout_;
  const Topology& topology_;
  const StepOptions& options_;
  const StepTraffic& traffic_;
  Imbalance imbalance_;
  std::vector<std::pair<AttentionKind, AttentionCost>> attention_;
  std::span<const MixerChoice> mixers_;
  StepPrediction best_{.fullness = kUnlimited, .objection = ""};
};

/// Of the whole job. The backward pass counts as two forward passes, but indexers have none.
double model_flops(const Model& model, const Workload& workload) {
  const auto flops_per_token = [](const Matrices& matrices) {
    double flops = 0;
    for (const Matrix& matrix : matrices)
      flops += 2.0 * matrix.inputs * matrix.outputs * matrix.active;
    return flops;
  };
  const TokenSet queries = TokenSet::range(workload.query_positions());
  const TokenSet keys = TokenSet::range(workload.key_positions());
  const double seq = workload.seq;
  double flops = flops_per_token({logits_matrix(model)}) * (workload.training ? seq : 1);
  for (const Layer& layer : model.layers) {
    flops += seq * flops_per_token(layer_matrices(model, layer));
    if (layer.linear_mixer) flops += seq * flops_per_token({scan_matrix(*layer.linear_mixer)});
  }
  double indexers_flops = 0;
  for (const AttentionKind& kind : attention_kinds(model)) {
    const Workload attention = with_attention(workload, kind.shape, kind.window);
    const SparsePairs pairs = sparse_pairs(attention, queries, keys);
    flops += kind.layers *
             attention_flops(attention, Pass::kForward, pairs.attended() * attention.heads);
    indexers_flops += kind.layers * index_flops(attention, Pass::kForward, pairs);
  }
  return (flops * (workload.training ? 3 : 1) + indexers_flops) * workload.batch;
}

}  // namespace

double StepPrediction::planned_s(const StepOptions& options) const {
  if (!options.searches_all) return step_s;
  const bool deals = options.packs && !whole_of(options.packs)->places.empty();
  const std::array troubles = {tight,
                               setting.tiled_loss,
                               setting.tiled_mlp,
                               setting.offload.activations,
                               setting.offload.optimizer,
                               deals};
  return step_s * std::pow(kTroublePenalty, std::ranges::count(troubles, true));
}

StepPrediction predict_step(const Model& model, const Spec& spec, const Workload& workload,
                            const StepOptions& options, SimulationCache& simulations) {
  const Topology& topology = simulations.topology();
  const Layout layout = with_algorithm(make_layout(model, workload, options), spec, options);

  const StepTraffic traffic(layout, &simulations);
  Imbalance imbalance;
  if (options.packs && workload.training) {
    imbalance = {options.packs, workload.seq, options.data_parallel,
                 options.data_parallel == 1
                     ? std::vector<double>()
                     : predict_on_packs(spec, layout.attention, options, simulations).pack_seconds};
  }
  std::vector<MixerChoice> mixers;
  for (const MixerKind& kind : mixer_kinds(model)) {
    mixers.push_back({kind, mixer_cost(kind.shape, spec, layout, options, simulations)});
  }
  StepPrediction step =
      SettingSearch(layout, topology, options, traffic, imbalance)
          .run(
              [&](const Workload& attention) {
                return simulated_attention(spec, attention, layout, options, simulations);
              },
              slowest_gpu_slowdown(topology, layout.gpus()), mixers);
  step.mixers = std::move(mixers);
  step.gpus = layout.gpus();
  if (workload.latent) step.sends_latent = static_cast<bool>(layout.attention.latent);
  step.micro_batches = layout.micro_batches;
  step.tokens_per_s =
      imbalance.fill() * static_cast<double>(workload.seq) * workload.batch / step.step_s;
  step.mfu = mean_on_packs(workload, options.packs,
                           [&](const Workload& pack) {
                             return model_flops(layout.model, pack) * workload.ranks / pack.ranks;
                           }) /
             (step.step_s * step.gpus * peak_flops_per_s(topology.gpu, workload.type));
  return step;
}

double step_memory_bytes(const Model& model, const Spec& spec, const Workload& workload,
                         const StepOptions& options, const Topology& topology) {
  const Layout layout = with_algorithm(make_layout(model, workload, options), spec, options);
  const StepTraffic free_links(layout, nullptr);
  return SettingSearch(layout, topology, options, free_links)
      .run(
          [&](const Workload& attention) {
            constexpr int kFirstAndLastRank = 2;
            return attention_memory(count_plans(make_schedule(spec, attention), kFirstAndLastRank,
                                                target_of(topology)));
          },
          /*slowdown=*/1)
      .peak_memory_bytes;
}

double compute_only_attention_s(const Workload& workload, const Topology& topology,
                                const Packs& packs) {
  const AttentionCost cost = ideal_attention(workload, packs, topology);
  return cost.forward_s + cost.backward_s;
}

double compute_only_step_s(const Model& model, const Workload& workload, const StepOptions& options,
                           const Topology& topology) {
  const Layout layout = make_layout(model, workload, options);
  StepOptions ideal = options;
  ideal.zero = Zero::kOptimizer;
  ideal.recompute = Recompute::kNone;
  ideal.recomputed_layers.reset();
  ideal.offload = Offload();
  ideal.tiled_loss = ideal.tiled_mlp = false;
  Topology roomy = topology;
  roomy.gpu.memory_bytes = kUnlimited;
  const StepTraffic free_links(layout, nullptr);
  const Imbalance no_wait(workload.training ? options.packs : Packs(), workload.seq, 1);
  return SettingSearch(layout, roomy, ideal, free_links, no_wait)
      .run(
          [&](const Workload& attention) {
            return ideal_attention(attention, options.packs, topology);
          },
          /*slowdown=*/1)
      .step_s;
}

}  // namespace attn2d
