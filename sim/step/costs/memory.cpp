#include "attn2d/sim/step/costs/memory.hpp"

#include <algorithm>

namespace attn2d {
namespace {

/// Those that have passed a stage forward and not yet backward, at most. An interleaved stage
/// counts each of its chunks as a part of one.
double micro_batches_held(int stage, const Setting& setting, const Layout& layout) {
  if (!layout.attention.training) return layout.micro_batches;
  const int chunks = setting.virtual_stages;
  const int later = layout.stages - stage - 1;
  const int warm_up = chunks == 1 ? later : 2 * later + (chunks - 1) * layout.stages;
  return std::min<double>(layout.micro_batches, (warm_up + 1.0) / chunks);
}

void add_activations(const Stage& stage, double held, const Setting& setting, const Layout& layout,
                     StepMemory& memory) {
  double largest_kept_bytes = 0;
  double attention_bytes = 0;
  for (const TreatedRun& run : treated(stage, setting, layout)) {
    memory.activation_bytes += held * run.count * run.kept_bytes;
    memory.transient_bytes = std::max(
        memory.transient_bytes, run.part->working_bytes + run.part->saved_bytes - run.kept_bytes);
    largest_kept_bytes = std::max(largest_kept_bytes, run.kept_bytes - run.attention_bytes);
    attention_bytes += held * run.count * run.attention_bytes;
  }
  if (!setting.offload.activations) return;
  // One layer's are in use, and the next one's on their way.
  const double offloaded_bytes = memory.activation_bytes - attention_bytes;
  memory.offloaded_bytes += offloaded_bytes;
  memory.activation_bytes = attention_bytes + std::min(offloaded_bytes, 2 * largest_kept_bytes);
}

void add_model_state(const Stage& stage, const Setting& setting, const Layout& layout,
                     StepMemory& memory) {
  const auto [used, shard] = parameters_of(stage, setting, layout);
  double largest_part = 0;
  double in_layers = 0;
  for (const auto& [part, count, order] : stage) {
    largest_part = std::max(largest_part, part->all_parameters());
    if (part->is_layer) in_layers += count * part->all_parameters();
  }
  const bool training = layout.attention.training;
  const bool weights_sharded = gathers_often(setting, layout) && shard < used;
  const double held_share = weights_sharded ? shard / used : 1;
  memory.weight_bytes = held_share * used * layout.element_size();
  if (setting.fp8) {
    // Training keeps a copy in FP8. Serving keeps nothing else.
    memory.weight_bytes += held_share * in_layers * (training ? 1 : 1 - layout.element_size());
  }
  // The weights in use, and those being fetched.
  if (weights_sharded) memory.transient_bytes += 2 * largest_part * layout.element_size();
  if (!training) return;

  const bool gradients_sharded = reduces_often(setting, layout) && shard < used;
  memory.gradient_bytes = (gradients_sharded ? shard : used) * layout.gradient_size(setting);
  if (gradients_sharded) memory.transient_bytes += largest_part * layout.gradient_size(setting);
  (setting.offload.optimizer ? memory.offloaded_bytes : memory.optimizer_bytes) +=
      shard * optimizer_bytes_per_parameter(layout.attention.type);
}

/// `offloaded_bytes` is of one GPU of each stage.
double fullest_host_bytes(const std::vector<double>& offloaded_bytes, const Layout& layout,
                          int node_gpus) {
  const auto bytes_of_node = [&](int node) {
    double bytes = 0;
    const int end = std::min((node + 1) * node_gpus, layout.gpus());
    for (int gpu = node * node_gpus; gpu < end; ++gpu) {
      bytes += offloaded_bytes[gpu / layout.stage_gpus];
    }
    return bytes;
  };
  // Any other node is like the second one of its stage.
  double most_bytes = 0;
  for (int stage = 0; stage < layout.stages; ++stage) {
    const int first = stage * layout.stage_gpus / node_gpus;
    most_bytes = std::max({most_bytes, bytes_of_node(first), bytes_of_node(first + 1)});
  }
  return most_bytes;
}

}  // namespace

StepMemory step_memory(const std::vector<Stage>& stages, const Setting& setting,
                       const Layout& layout, const Topology& topology) {
  const bool offloads = setting.offload.activations || setting.offload.optimizer;
  StepMemory fullest;
  std::vector<double> offloaded_bytes;
  for (int index = 0; index < layout.stages; ++index) {
    // An equal stage before it holds at least as much.
    if (!offloads && index > 0 && stages[index] == stages[index - 1]) continue;
    StepMemory memory;
    add_activations(stages[index], micro_batches_held(index, setting, layout), setting, layout,
                    memory);
    add_model_state(stages[index], setting, layout, memory);
    if (offloads) offloaded_bytes.push_back(memory.offloaded_bytes);
    if (memory.allocated_bytes() > fullest.allocated_bytes()) fullest = memory;
  }
  if (offloads)
    fullest.host_bytes = fullest_host_bytes(offloaded_bytes, layout, topology.node.gpus);
  fullest.reserved_bytes =
      topology.gpu.reserved_bytes + layout.framework.allocator_slack * fullest.allocated_bytes();
  return fullest;
}

}  // namespace attn2d
