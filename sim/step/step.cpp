#include "attn2d/sim/step/step.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/sim/step/pack_means.hpp"
#include "attn2d/sim/step/pipeline.hpp"

namespace attn2d {
namespace {

AttentionCost simulated_attention(const Spec& spec, const Workload& workload,
                                  const StepOptions& options, SimulationCache& simulations) {
  const PackedPrediction mean = predict_on_packs(spec, workload, options, simulations);
  // In a step the host runs ahead during the GEMMs.
  AttentionCost cost{mean.attention.forward_s - mean.attention.forward_host.wait_s,
                     mean.attention.backward_s - mean.attention.backward_host.wait_s};
  if (!mean.attention.links.empty())
    cost.link_utilisation = mean.attention.links.front().utilisation;
  // The first rank takes the remainder of ragged shards, and the last sees most under a causal
  // mask. With documents, any rank may be the fullest.
  const bool packed = !workload.mask.document_ends().empty();
  const Counts counts = count_on_packs(spec, workload, options.packs, packed ? kMaxRanks : 2);
  cost.saved_bytes = counts.saved_bytes;
  cost.peak_bytes = counts.peak_bytes;
  return cost;
}

/// One kernel over the whole sequence, shared out evenly.
AttentionCost ideal_attention(const Workload& workload, const Packs& packs,
                              const Topology& topology) {
  const auto share_s = [&](Pass pass) {
    return mean_on_packs(workload, packs, [&](const Workload& pack) {
      const TokenSet tokens = TokenSet::range({0, pack.seq});
      return attention_seconds(topology, kernel_shape(topology.attention, pass, tokens, tokens,
                                                      pack.heads, pack)) /
             pack.ranks;
    });
  };
  return {share_s(Pass::kForward), workload.training ? share_s(Pass::kBackward) : 0};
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

double tensor_block_comm_s(const Layout& layout, SimulationCache& simulations) {
  const std::int64_t bytes =
      std::llround(layout.matrix_tokens * layout.model.hidden * layout.element_size());
  const auto seconds = [&](Pattern pattern) {
    return simulations.collective_s({pattern, bytes, layout.stage_gpus, layout.weight_split, 1});
  };
  if (layout.sharing == Sharing::kWeights) return seconds(Pattern::kAllReduce);
  return seconds(Pattern::kAllGather) + seconds(Pattern::kReduceScatter);
}

/// Simulates only what this ZeRO stage needs, in buckets of one layer.
StepTraffic simulated_traffic(const Layout& layout, double bucket_parameters, Zero zero,
                              SimulationCache& simulations) {
  const auto s_per_parameter = [&](Pattern pattern) {
    if (bucket_parameters == 0) return 0.0;  // --layers may leave only empty ones
    const std::int64_t bytes = std::llround(bucket_parameters * layout.element_size());
    return simulations.collective_s(
               {pattern, bytes, layout.stage_gpus, layout.weight_replicas, layout.weight_split}) /
           bucket_parameters;
  };
  StepTraffic traffic;
  traffic.overlap_slowdown = simulations.topology().gpu.overlap_slowdown;
  traffic.stage_transfer_s =
      simulations.collective_s({Pattern::kRingShift, std::llround(layout.residual_bytes()),
                                layout.gpus(), layout.stages, layout.stage_gpus});
  if (zero != Zero::kOff) traffic.gather_s_per_parameter = s_per_parameter(Pattern::kAllGather);
  if (!layout.attention.training) return traffic;
  if (zero == Zero::kOff) {
    traffic.all_reduce_s_per_parameter = s_per_parameter(Pattern::kAllReduce);
  } else {
    traffic.scatter_s_per_parameter = s_per_parameter(Pattern::kReduceScatter);
  }
  return traffic;
}

/// Simplest first, which wins a tie.
std::vector<Setting> allowed_settings(const Layout& layout, const StepOptions& options) {
  const bool training = layout.attention.training;
  std::vector<Setting> settings;
  for (const Recompute recompute : {Recompute::kNone, Recompute::kFull}) {
    if (recompute != (training ? options.recompute.value_or(recompute) : Recompute::kNone))
      continue;
    for (const Zero zero : {Zero::kOff, Zero::kOptimizer, Zero::kEverything}) {
      if (zero == options.zero.value_or(zero)) settings.push_back({zero, recompute});
    }
  }
  return settings;
}

/// Those that fit, or else the leanest.
std::vector<Setting> settings_to_time(std::vector<Setting> settings, const Pipeline& pipeline,
                                      double capacity_bytes) {
  const auto bytes = [&](Setting setting) { return pipeline.memory(setting).total_bytes(); };
  const Setting leanest =
      *std::min_element(settings.begin(), settings.end(),
                        [&](Setting left, Setting right) { return bytes(left) < bytes(right); });
  std::erase_if(settings, [&](Setting setting) { return bytes(setting) > capacity_bytes; });
  if (settings.empty()) settings.push_back(leanest);
  return settings;
}

/// Of the whole job. The backward pass counts as two forward passes.
double model_flops(const Model& model, const Workload& workload) {
  const auto flops_per_token = [](const Matrices& matrices) {
    double flops = 0;
    for (const Matrix& matrix : matrices)
      flops += 2.0 * matrix.inputs * matrix.outputs * matrix.active;
    return flops;
  };
  const TokenSet tokens = TokenSet::range({0, workload.seq});
  const double seq = workload.seq;
  double flops = flops_per_token({logits_matrix(model)}) * (workload.training ? seq : 1);
  for (const Layer& layer : model.layers) {
    flops += seq * flops_per_token(layer_matrices(model, layer));
    if (layer.linear_mixer) flops += seq * flops_per_token({scan_matrix(*layer.linear_mixer)});
  }
  for (const AttentionKind& kind : attention_kinds(model)) {
    const Workload attention = with_attention(workload, kind.shape, kind.window);
    const double pairs = count_visible_pairs(attention.mask, tokens, tokens);
    flops += kind.layers * attention_flops(attention, Pass::kForward, pairs * attention.heads);
  }
  return flops * workload.batch * (workload.training ? 3 : 1);
}

}  // namespace

StepPrediction predict_step(const Model& model, const Spec& spec, const Workload& workload,
                            const StepOptions& options, SimulationCache& simulations) {
  const Topology& topology = simulations.topology();
  Layout layout = make_layout(model, workload, options);
  layout = with_sharing(layout, sharing_of(make_schedule(spec, layout.attention)));

  const PartCosts costs(layout, topology.gpu, tensor_block_comm_s(layout, simulations),
                        slowest_gpu_slowdown(topology, layout.gpus()));
  const Pipeline pipeline(layout, costs, [&](const Workload& attention) {
    return simulated_attention(spec, attention, options, simulations);
  });

  StepPrediction step;
  const double capacity_bytes = topology.gpu.memory_bytes - topology.gpu.reserved_bytes;
  for (const Setting setting :
       settings_to_time(allowed_settings(layout, options), pipeline, capacity_bytes)) {
    StepTimes times = pipeline.times(
        setting,
        simulated_traffic(layout, pipeline.largest_layer_parameters(), setting.zero, simulations));
    // ZeRO 3 makes replicas meet in every layer; otherwise their micro-batches even out.
    const int between_meetings = setting.zero == Zero::kEverything ? 1 : layout.micro_batches;
    times.replica_wait_s = times.attention_s * replica_wait_share(spec, layout.attention, options,
                                                                  between_meetings, simulations);
    if (step.step_s > 0 && times.total_s() >= step.step_s) continue;
    step.step_s = times.total_s();
    step.times = times;
    step.zero = setting.zero;
    step.recompute = setting.recompute;
  }
  step.gpus = layout.gpus();
  step.micro_batches = layout.micro_batches;
  step.memory = pipeline.memory({step.zero, step.recompute});
  step.memory.reserved_bytes = topology.gpu.reserved_bytes;
  step.peak_memory_bytes = step.memory.total_bytes();
  step.fits = step.peak_memory_bytes <= topology.gpu.memory_bytes;
  step.tokens_per_s = static_cast<double>(workload.seq) * workload.batch / step.step_s;
  step.mfu = mean_on_packs(workload, options.packs,
                           [&](const Workload& pack) { return model_flops(layout.model, pack); }) /
             (step.step_s * step.gpus * peak_flops_per_s(topology.gpu, workload.type));
  return step;
}

double compute_only_attention_s(const Workload& workload, const Topology& topology,
                                const Packs& packs) {
  const AttentionCost cost = ideal_attention(workload, packs, topology);
  return cost.forward_s + cost.backward_s;
}

double compute_only_step_s(const Model& model, const Workload& workload, const StepOptions& options,
                           const Topology& topology) {
  const Layout layout = make_layout(model, workload, options);
  const PartCosts costs(layout, topology.gpu, /*block_comm_s=*/0, /*slowdown=*/1);
  const Pipeline pipeline(layout, costs, [&](const Workload& attention) {
    return ideal_attention(attention, options.packs, topology);
  });
  return pipeline.times({Zero::kOptimizer, Recompute::kNone}, {}).total_s();
}

}  // namespace attn2d
