#include "attn2d/sim/step/pipeline.hpp"

#include <algorithm>
#include <utility>

namespace attn2d {
namespace {

bool is_recomputed(const Part& part, Setting setting) {
  return part.is_layer && setting.recompute == Recompute::kFull;
}

double parameters_of(const std::vector<Part>& parts) {
  double parameters = 0;
  for (const Part& part : parts) parameters += part.parameters;
  return parameters;
}

/// What a collective for each part's weights adds to a pass. It runs beside a neighbouring part,
/// while attention leaves the links idle. The first part has no neighbour to hide behind.
double exposed_weight_comm_s(const std::vector<Part>& parts, Pass pass, double s_per_parameter,
                             Setting setting, const StepTraffic& traffic) {
  double exposed_s = 0;
  double idle_s = 0;
  for (const Part& part : parts) {
    const double comm_s = part.parameters * s_per_parameter;
    const double hidden_s = std::min(comm_s, idle_s);
    exposed_s += comm_s - hidden_s + hidden_s * traffic.overlap_slowdown;
    idle_s = (pass == Pass::kForward ? part.forward : part.backward).idle_link_s();
    if (pass == Pass::kBackward && is_recomputed(part, setting))
      idle_s += part.forward.idle_link_s();
  }
  return exposed_s;
}

void add_pass(const PassCost& pass, StepTimes& times) {
  times.attention_s += pass.attention_s;
  times.gemm_s += pass.gemm_s;
  times.elementwise_s += pass.elementwise_s;
  times.tensor_comm_s += pass.tensor_comm_s;
}

StepTimes repeated(StepTimes times, int count) {
  for (double* seconds :
       {&times.attention_s, &times.gemm_s, &times.elementwise_s, &times.recompute_s,
        &times.tensor_comm_s, &times.weight_comm_s, &times.pipeline_comm_s}) {
    *seconds *= count;
  }
  return times;
}

}  // namespace

Pipeline::Pipeline(const Layout& layout, const PartCosts& costs,
                   const std::function<AttentionCost(const Workload&)>& cost_of)
    : layout_(&layout), costs_(&costs), stages_(layout.stages) {
  const Model& model = layout.model;
  std::vector<std::pair<AttentionKind, AttentionCost>> attention_costs;
  for (const AttentionKind& kind : attention_kinds(model)) {
    attention_costs.emplace_back(kind, cost_of(layout.attention_of(kind.shape, kind.window)));
  }
  std::vector<std::pair<const Layer*, Part>> priced;
  const auto part_of = [&](const Layer& layer) {
    for (const auto& [known, part] : priced) {
      if (*known == layer) return part;
    }
    AttentionCost attention;
    for (const auto& [kind, cost] : attention_costs) {
      if (layer.attention && kind.describes(*layer.attention)) attention = cost;
    }
    return priced.emplace_back(&layer, costs.layer(layer, attention)).second;
  };

  stages_.front().push_back(costs.embedding());
  for (int stage = 0; stage < layout.stages; ++stage) {
    const Interval layers = even_part(model.layer_count(), layout.stages, stage);
    for (std::int64_t index = layers.begin; index < layers.end; ++index) {
      stages_[stage].push_back(part_of(model.layers[index]));
    }
  }
  Part logits = costs.logits();
  if (model.tied_embeddings && layout.stages == 1) logits.parameters = 0;
  stages_.back().push_back(logits);
}

double Pipeline::largest_layer_parameters() const {
  double largest = 0;
  for (const Stage& stage : stages_) {
    for (const Part& part : stage) {
      if (part.is_layer) largest = std::max(largest, part.parameters);
    }
  }
  return largest;
}

StepTimes Pipeline::micro_batch_times(const Stage& stage, Setting setting,
                                      const StepTraffic& traffic) const {
  const bool training = layout_->attention.training;
  StepTimes times;
  for (const Part& part : stage) {
    add_pass(part.forward, times);
    if (training) add_pass(part.backward, times);
    if (is_recomputed(part, setting)) times.recompute_s += part.forward.total_s();
  }
  times.pipeline_comm_s = (training ? 2 : 1) * traffic.stage_transfer_s;
  if (setting.zero != Zero::kEverything) return times;

  const double gather = traffic.gather_s_per_parameter;
  times.weight_comm_s = exposed_weight_comm_s(stage, Pass::kForward, gather, setting, traffic);
  if (training) {
    times.weight_comm_s += exposed_weight_comm_s(
        stage, Pass::kBackward, gather + traffic.scatter_s_per_parameter, setting, traffic);
  }
  return times;
}

StepTimes Pipeline::update_times(const Stage& stage, Setting setting,
                                 const StepTraffic& traffic) const {
  StepTimes times;
  if (!layout_->attention.training) return times;
  const auto exposed_s = [&](Pass pass, double s_per_parameter) {
    return exposed_weight_comm_s(stage, pass, s_per_parameter, setting, traffic);
  };
  if (setting.zero == Zero::kOff) {
    times.weight_comm_s = exposed_s(Pass::kBackward, traffic.all_reduce_s_per_parameter);
  } else if (setting.zero == Zero::kOptimizer) {
    times.weight_comm_s = exposed_s(Pass::kBackward, traffic.scatter_s_per_parameter) +
                          exposed_s(Pass::kForward, traffic.gather_s_per_parameter);
  }
  const int shards = setting.zero == Zero::kOff ? 1 : layout_->weight_replicas;
  times.optimizer_s = costs_->optimizer_s(parameters_of(stage) / shards);
  return times;
}

StepTimes Pipeline::times(Setting setting, const StepTraffic& traffic) const {
  StepTimes slowest_micro_batch;
  StepTimes slowest_update;
  double all_stages_s = 0;
  for (const Stage& stage : stages_) {
    const StepTimes micro_batch = micro_batch_times(stage, setting, traffic);
    const StepTimes update = update_times(stage, setting, traffic);
    all_stages_s += micro_batch.total_s();
    if (micro_batch.total_s() > slowest_micro_batch.total_s()) slowest_micro_batch = micro_batch;
    if (update.total_s() > slowest_update.total_s()) slowest_update = update;
  }
  // One micro-batch crosses every stage; the others follow at the pace of the slowest.
  StepTimes times = repeated(slowest_micro_batch, layout_->micro_batches);
  times.bubble_s = all_stages_s - slowest_micro_batch.total_s();
  times.weight_comm_s += slowest_update.weight_comm_s;
  times.optimizer_s = slowest_update.optimizer_s;
  return times;
}

StepMemory Pipeline::stage_memory(int index, Setting setting) const {
  const Stage& stage = stages_[index];
  const bool training = layout_->attention.training;
  const int held_micro_batches =
      training ? std::min(layout_->micro_batches, layout_->stages - index) : layout_->micro_batches;

  StepMemory memory;
  double largest_part_bytes = 0;
  for (const Part& part : stage) {
    const double kept_bytes =
        is_recomputed(part, setting) ? layout_->residual_bytes() : part.saved_bytes;
    memory.activation_bytes += held_micro_batches * kept_bytes;
    memory.transient_bytes =
        std::max(memory.transient_bytes, part.working_bytes + part.saved_bytes - kept_bytes);
    largest_part_bytes = std::max(largest_part_bytes, part.parameters * layout_->element_size());
  }

  const double parameters = parameters_of(stage);
  const double shard = parameters / layout_->weight_replicas;
  const bool weights_sharded = setting.zero == Zero::kEverything && layout_->weight_replicas > 1;
  memory.weight_bytes = (weights_sharded ? shard : parameters) * layout_->element_size();
  if (training) {
    memory.gradient_bytes = memory.weight_bytes;
    memory.optimizer_bytes = (setting.zero == Zero::kOff ? parameters : shard) *
                             optimizer_bytes_per_parameter(layout_->attention.type);
  }
  // The weights in use, those being fetched and, in training, the gradient being made.
  if (weights_sharded) memory.transient_bytes += (training ? 3 : 2) * largest_part_bytes;
  return memory;
}

StepMemory Pipeline::memory(Setting setting) const {
  StepMemory fullest;
  for (int index = 0; index < layout_->stages; ++index) {
    const StepMemory memory = stage_memory(index, setting);
    if (memory.total_bytes() > fullest.total_bytes()) fullest = memory;
  }
  return fullest;
}

}  // namespace attn2d
