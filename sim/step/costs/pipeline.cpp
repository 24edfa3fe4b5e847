#include "attn2d/sim/step/costs/pipeline.hpp"

#include <algorithm>
#include <cmath>

namespace attn2d {
namespace {

void add_pass(const PassCost& pass, int count, StepTimes& times) {
  times.attention_s += count * pass.attention_s;
  times.gemm_s += count * pass.gemm_s;
  times.elementwise_s += count * pass.elementwise_s;
  times.tensor_comm_s += count * pass.tensor_comm_s;
  times.expert_comm_s += count * pass.expert_comm_s;
  times.mixer_comm_s += count * pass.mixer_comm_s;
  times.host_s += count * pass.sync_s;
}

class StageTimer {
 public:
  StageTimer(const Pipeline& pipeline, const Setting& setting)
      : pipeline_(pipeline),
        layout_(pipeline.layout),
        setting_(setting),
        training_(layout_.attention.training),
        overlap_slowdown_(pipeline.topology.gpu.overlap_slowdown),
        dense_(pipeline.traffic.weight_rates(
            setting, pipeline.model.layer_parameters(&Part::parameters), layout_.weight_replicas)),
        experts_(pipeline.traffic.weight_rates(
            setting, pipeline.model.layer_parameters(&Part::expert_parameters),
            layout_.expert_replicas(setting))),
        stage_transfer_s_(pipeline.traffic.stage_transfer_s()) {}

  /// One micro-batch through all of a stage's chunks, which waits `update_s` more for weights.
  ///
  /// Weights, the host, stage transfers and offloading each run beside all that comes before them
  /// here, waits included. If two hid behind the same seconds, more work would save both.
  StepTimes micro_batch(const Stage& stage, double update_s = 0) const {
    const std::vector<TreatedRun> runs = treated(stage, setting_, layout_);
    StepTimes times;
    double issue_s = 0;
    double offloaded_bytes = 0;
    for (const TreatedRun& run : runs) {
      const Part& part = *run.part;
      add_pass(part.forward, run.count, times);
      if (training_) add_pass(part.backward, run.count, times);
      times.recompute_s += run.count * run.again.total_s();
      issue_s += run.count * (part.forward.issue_s + run.again.issue_s +
                              (training_ ? part.backward.issue_s : 0));
      offloaded_bytes += run.count * (run.kept_bytes - run.attention_bytes);
    }
    const bool gathers = gathers_often(setting_, layout_);
    times.weight_comm_s = update_s + exposed_weights_s(runs, Pass::kForward, gathers, false);
    if (training_) {
      times.weight_comm_s +=
          exposed_weights_s(runs, Pass::kBackward, gathers, reduces_often(setting_, layout_));
    }
    // The host runs ahead only between the points at which it waits for the GPU, so where both take
    // about as long, each holds the other up.
    times.host_s += std::hypot(issue_s, times.total_s()) - times.total_s();

    const bool hides_transfers =
        layout_.framework.overlaps_stage_transfers && setting_.virtual_stages > 1;
    times.pipeline_comm_s =
        exposed_s((training_ ? 2 : 1) * setting_.virtual_stages * stage_transfer_s_,
                  hides_transfers ? times.total_s() : 0);
    if (setting_.offload.activations) {
      // Out during the forward pass, which is about a third of the time, and back afterwards.
      const double one_way_s = offloaded_bytes / host_link_bytes_per_s();
      const double beside_s = layout_.framework.overlaps_offload ? times.total_s() / 3 : 0;
      times.offload_s =
          std::max(0.0, one_way_s - beside_s) + std::max(0.0, one_way_s - 2 * beside_s);
    }
    return times;
  }

  /// What a stage does once in a step, besides micro-batches of `micro_batch_s` each.
  StepTimes update(const Stage& stage, double micro_batch_s) const {
    StepTimes times;
    if (!training_) return times;
    const std::vector<TreatedRun> runs = treated(stage, setting_, layout_);
    times.weight_comm_s =
        exposed_weights_s(runs, Pass::kForward, !gathers_often(setting_, layout_), false) +
        exposed_weights_s(runs, Pass::kBackward, false, !reduces_often(setting_, layout_));
    if (overlaps_weights()) {
      times.weight_comm_s = micro_batch(stage, times.weight_comm_s).total_s() - micro_batch_s;
      times.weight_comm_s = std::max(0.0, times.weight_comm_s);  // against rounding
    }
    const double shard = parameters_of(stage, setting_, layout_).shard;
    if (!setting_.offload.optimizer) {
      times.optimizer_s = pipeline_.costs.optimizer_s(shard);
      return times;
    }
    const Topology& topology = pipeline_.topology;
    const double moved_bytes = shard * (layout_.gradient_size(setting_) + layout_.element_size());
    const double state_bytes = 2 * shard * optimizer_bytes_per_parameter(layout_.attention.type);
    times.offload_s = moved_bytes / host_link_bytes_per_s();
    times.optimizer_s = layout_.framework.optimizer_passes * (moved_bytes + state_bytes) *
                        std::min(topology.node.gpus, layout_.gpus()) /
                        topology.host.memory_bytes_per_s;
    return times;
  }

 private:
  bool overlaps_weights() const {
    return setting_.weight_overlap || setting_.zero >= Zero::kGradients;
  }

  double exposed_s(double transfer_s, double beside_s) const {
    const double hidden_s = std::min(transfer_s, beside_s);
    return transfer_s - hidden_s + hidden_s * overlap_slowdown_;
  }

  double host_link_bytes_per_s() const {
    const Topology& topology = pipeline_.topology;
    const double pcie = topology.node.pcie_bytes_per_s;
    return std::min(topology.host.link_bytes_per_s, pcie > 0 ? pcie : kUnlimited);
  }

  /// What the collectives for each part's weights add to a pass. They run beside a neighbouring
  /// part, while that leaves the links idle. The first part has no neighbour to hide behind.
  double exposed_weights_s(const std::vector<TreatedRun>& runs, Pass pass, bool gathers,
                           bool reduces) const {
    const auto rate = [&](const WeightRates& rates) {
      return (gathers ? rates.gather_s : 0) + (reduces ? rates.reduce_s : 0);
    };
    double seconds = 0;
    double idle_s = 0;
    for (const TreatedRun& run : runs) {
      const Part& part = *run.part;
      const double comm_s =
          part.parameters * rate(dense_) + part.expert_parameters * rate(experts_);
      seconds += exposed_s(comm_s, idle_s);
      if (overlaps_weights()) {
        idle_s = pass == Pass::kForward ? part.forward.idle_link_s()
                                        : part.backward.idle_link_s() + run.again.idle_link_s();
      }
      seconds += (run.count - 1) * exposed_s(comm_s, idle_s);
    }
    return seconds;
  }

  const Pipeline& pipeline_;
  const Layout& layout_;
  const Setting& setting_;
  bool training_;
  double overlap_slowdown_;
  WeightRates dense_, experts_;
  double stage_transfer_s_;
};

}  // namespace

StepTimes step_times(const Pipeline& pipeline, const Setting& setting) {
  const StageTimer timer(pipeline, setting);
  StepTimes slowest;
  StepTimes slowest_update;
  double all_stages_s = 0;
  double stage_s = 0;
  const Stage* previous = nullptr;
  for (const Stage& stage : pipeline.stages) {
    if (previous == nullptr || stage != *previous) {
      const StepTimes micro_batch = timer.micro_batch(stage);
      stage_s = micro_batch.total_s();
      const StepTimes update = timer.update(stage, stage_s);
      if (stage_s > slowest.total_s()) slowest = micro_batch;
      if (update.total_s() > slowest_update.total_s()) slowest_update = update;
    }
    all_stages_s += stage_s;
    previous = &stage;
  }
  // One chunk's work crosses the other stages, and the rest follows at the pace of the slowest.
  // With too few micro-batches to fill the stages, the first one's whole way decides instead.
  const int count = pipeline.layout.micro_batches;
  const double chunks = setting.virtual_stages;
  const double pace_s = slowest.total_s();
  StepTimes times;
  for (const StepPart& part : kStepParts) {
    times.*part.seconds = count * slowest.*part.seconds + slowest_update.*part.seconds;
  }
  times.bubble_s = std::max((all_stages_s - pace_s) / chunks,
                            all_stages_s + (count - 1) * pace_s / chunks - count * pace_s);
  return times;
}

}  // namespace attn2d
