#include "attn2d/schedule/lower/rank_plan.hpp"

#include <utility>

#include "attn2d/schedule/lower/attention_calls.hpp"
#include "attn2d/schedule/lower/latent_calls.hpp"
#include "attn2d/schedule/lower/sparse_calls.hpp"
#include "attn2d/schedule/lower/transfers.hpp"

namespace attn2d::lowered {
namespace {

Pass pass_of(Tensor tensor) {
  const bool gradient = tensor == Tensor::kDO || tensor == Tensor::kDQ || tensor == Tensor::kDK ||
                        tensor == Tensor::kDV;
  return gradient ? Pass::kBackward : Pass::kForward;
}

class Lowering {
 public:
  Lowering(const Program& program, const Workload& workload, const Target& target)
      : program_(program),
        workload_(workload),
        expanded_(with_expanded_keys(workload)),
        target_(target),
        arrays_(writer_, workload, target),
        slots_(writer_, arrays_, program.slot_count + LatentCalls::kSlots,
               target.stock.has_value()),
        calls_(writer_, arrays_, slots_, expanded_, target),
        latent_calls_(writer_, slots_, calls_, workload, program.slot_count),
        sparse_calls_(writer_, arrays_, slots_, workload, target),
        transfers_(writer_, arrays_, slots_, workload, target, program.rank) {}

  void begin(Pass pass) {
    RankPlan& plan = writer_.plan();
    operations_ = 0;
    writer_.set_operation(0);
    Uses uses;
    for (const Buffer& input : program_.inputs) {
      if (pass_of(input.tensor) != pass) continue;
      plan.inputs.push_back({arrays_.sized(input), slots_.to_overwrite(input)->allocation});
      uses.write(plan.inputs.back().allocation);
    }
    if (target_.sinks && pass == Pass::kForward) uses.write(plan.sinks);
    writer_.add(Stream::kCompute, std::move(uses), Barrier{});
    if (target_.sinks && pass == Pass::kBackward) calls_.clear_sink_gradient();
  }

  void add(const Operation& operation) {
    writer_.set_operation(operations_++);
    slots_.set_stream(operation.stream);
    std::visit(Overloaded{
                   [&](const Attend& op) { add_block(op); },
                   [&](const AttendBackward& op) { add_block(op); },
                   [&](const RowDot& op) { slots_.row_dot(op); },
                   [&](const Merge& op) { slots_.merge(op); },
                   [&](const Accumulate& op) { slots_.accumulate(op.from, op.to); },
                   [&](const Copy& op) { slots_.copy(op.from, op.to); },
                   [&](const Clear& op) { slots_.clear(op.buffer); },
                   [&](const Exchange& op) { transfers_.add(operation.stream, op); },
                   [&](const Collective& op) { transfers_.add(operation.stream, op); },
               },
               operation.action);
  }

  void end(Pass pass) {
    RankPlan& plan = writer_.plan();
    slots_.set_stream(Stream::kCompute);
    for (const Buffer& output : program_.outputs) {
      if (pass_of(output.tensor) != pass) continue;
      if (output.tensor == Tensor::kLse && !target_.returns_lse) continue;
      plan.outputs.push_back({arrays_.sized(output), slots_.dense(output)->allocation});
    }
    Uses uses;
    for (const auto* ends : {&plan.inputs, &plan.outputs}) {
      for (const End& end : *ends) {
        if (pass_of(end.buffer.tensor) == pass) uses.read(end.allocation);
      }
    }
    if (target_.sinks) uses.read(pass == Pass::kForward ? plan.sinks : plan.sink_gradient);
    writer_.add(Stream::kCompute, std::move(uses), Barrier{});
    if (pass == Pass::kForward) plan.forward_steps = static_cast<int>(plan.steps.size());
    slots_.end_pass();
  }

  RankPlan finish() {
    if (!target_.keeps_row_runs) arrays_.spell_out_row_runs();
    if (!target_.stock) writer_.plan().reserved_bytes = program_.reserved_bytes;
    return writer_.finish();
  }

 private:
  template <typename Block>
  void add_block(const Block& block) {
    if (workload_.sparsity) return sparse_calls_.add(block);
    if (workload_.latent) return latent_calls_.add(block);
    calls_.add(block);
  }

  const Program& program_;
  const Workload& workload_;
  Workload expanded_;
  const Target& target_;
  PlanWriter writer_;
  Arrays arrays_;
  Slots slots_;
  AttentionCalls calls_;
  LatentCalls latent_calls_;
  SparseCalls sparse_calls_;
  Transfers transfers_;
  int operations_ = 0;
};

}  // namespace

RankPlan lower(const Program& program, const Workload& workload, const Target& target) {
  Lowering lowering(program, workload, target);
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    if (pass == Pass::kBackward && !workload.training) break;
    lowering.begin(pass);
    for_each_operation(program, pass, [&](const Operation& operation) { lowering.add(operation); });
    lowering.end(pass);
  }
  return lowering.finish();
}

RankPlan lower(const Program& program, Pass pass, std::span<const Operation> operations,
               const Workload& workload, const Target& target) {
  Lowering lowering(program, workload, target);
  lowering.begin(pass);
  for (const Operation& operation : operations) lowering.add(operation);
  lowering.end(pass);
  return lowering.finish();
}

}  // namespace attn2d::lowered
