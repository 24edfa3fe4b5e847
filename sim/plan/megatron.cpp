#include "attn2d/sim/plan/megatron.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <optional>

#include "attn2d/schedule/algorithms/megatron_flags.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// The algorithm's split, with --tp folded in.
std::optional<MegatronSplit> whole_split(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  Workload attention = group_workload(scenario.workload, scenario.step);
  if (scenario.model) {
    // The workload is the widest layer's, but the others must run too.
    for (const AttentionKind& kind : attention_kinds(*scenario.model)) {
      if (kind.window > 0) attention.mask = attention.mask.with_window(kind.window);
    }
  }
  std::optional<MegatronSplit> split = megatron_split(trial.spec, attention);
  if (!split || scenario.step.tensor_parallel == 1) return split;
  if (split->tensor > 1) return std::nullopt;
  split->tensor = scenario.step.tensor_parallel;
  split->sequence_parallel = true;
  return split;
}

/// A context rank holds two equal chunks, and sequence parallelism cuts its tokens evenly again.
std::int64_t length_multiple(const MegatronSplit& split) {
  return std::int64_t{split.context} *
         std::lcm(split.context > 1 ? 2 : 1, split.sequence_parallel ? split.tensor : 1);
}

bool splits_matrices(const MegatronSplit& split, const Scenario& scenario) {
  const Workload& workload = scenario.workload;
  const int tensor = split.tensor;
  if (workload.heads % tensor != 0) return false;
  // With fewer kv heads than ranks, the fused QKV matrix is cut through its heads.
  const int qkv_width = (workload.heads + 2 * workload.kv_heads) * workload.head_dim;
  if (workload.kv_heads % tensor != 0 &&
      (tensor % workload.kv_heads != 0 || qkv_width % tensor != 0)) {
    return false;
  }
  if (!scenario.model || tensor == 1) return true;
  const std::vector<Layer>& layers = scenario.model->layers;
  return std::all_of(layers.begin(), layers.end(), [&](const Layer& layer) {
    const Mlp& mlp = layer.mlp;
    const bool trains_experts = workload.training && mlp.experts.count > 0;
    return mlp.width % tensor == 0 && mlp.experts.width % tensor == 0 &&
           (split.sequence_parallel || !trains_experts);
  });
}

/// E is the embedding, t a layer and L the loss. The stages are those of Pipeline.
std::string stage_layout(int layers, int stages) {
  std::vector<std::string> parts;
  parts.reserve(stages);
  for (int stage = 0; stage < stages; ++stage) {
    const Interval own = even_part(layers, stages, stage);
    parts.push_back(fmt::format("t*{}", own.end - own.begin));
  }
  return fmt::format("E{}L", join(parts, "|"));
}

std::string layout_flags(const MegatronSplit& split, const Scenario& scenario) {
  std::string flags = fmt::format("--context-parallel-size {}", split.context);
  if (split.context > 1) flags += ' ' + split.comm_flags;
  if (split.tensor > 1) flags += fmt::format(" --tensor-model-parallel-size {}", split.tensor);
  if (split.sequence_parallel) flags += " --sequence-parallel";
  const int stages = scenario.step.pipeline_parallel;
  if (stages > 1) flags += fmt::format(" --pipeline-model-parallel-size {}", stages);
  if (scenario.model && scenario.model->layer_count() % stages != 0) {
    flags += fmt::format(" --pipeline-model-parallel-layout '{}'",
                         stage_layout(scenario.model->layer_count(), stages));
  }
  flags += fmt::format(" --seq-length {}", scenario.workload.seq);
  const DataType type = scenario.workload.type;
  return type == DataType::kFp32 ? flags : fmt::format("{} --{}", flags, name_of(type));
}

/// The step keeps gradients in the weights' type, and moves both beside other work.
std::string training_flags(const Scenario& scenario, const StepPrediction& step) {
  std::string flags = fmt::format(" --micro-batch-size {} --global-batch-size {}",
                                  scenario.step.micro_batch, scenario.workload.batch);
  if (scenario.workload.type == DataType::kBf16) flags += " --grad-reduce-in-bf16";
  flags += " --overlap-grad-reduce";
  if (step.zero != Zero::kOff) flags += " --use-distributed-optimizer --overlap-param-gather";
  if (step.zero == Zero::kEverything) {
    flags +=
        " --use-megatron-fsdp --data-parallel-sharding-strategy optim_grads_params"
        " --ckpt-format fsdp_dtensor";
  }
  if (step.recompute == Recompute::kFull) {
    flags += " --recompute-granularity full --recompute-method uniform --recompute-num-layers 1";
  }
  return flags;
}

std::vector<std::string> split_notes(const MegatronSplit& split, const Workload& workload) {
  std::vector<std::string> notes;
  if (split.tensor > workload.kv_heads) {
    notes.emplace_back(
        "With more tensor ranks than kv heads it needs megatron-core 0.16, and all-gathers Q, K "
        "and V in each layer, which the prediction leaves out.");
  }
  if (split.context == 1) return notes;
  const bool packed = workload.mask.document_ends().size() > 1;
  if (packed) {
    notes.push_back(fmt::format(
        "Its data loader must pass the documents as PackedSeqParams, each padded to a multiple of "
        "{} tokens; the prediction has no padding.",
        2 * split.context));
  }
  if ((packed || workload.head_dim != workload.v_head_dim) && !split.comm_flags.ends_with(" p2p")) {
    notes.emplace_back(
        "Transformer Engine 2.20 takes this input with this --cp-comm-type; older ones may not.");
  }
  return notes;
}

}  // namespace

bool megatron_offers(const Trial& trial) {
  const std::optional<MegatronSplit> split = whole_split(trial);
  return split && trial.scenario->workload.seq % length_multiple(*split) == 0 &&
         splits_matrices(*split, *trial.scenario);
}

std::int64_t megatron_padded_seq(const Scenario& scenario) {
  const std::int64_t multiple = length_multiple({.context = scenario.workload.ranks,
                                                 .tensor = scenario.step.tensor_parallel,
                                                 .sequence_parallel = true});
  return divide_up(scenario.workload.seq, multiple) * multiple;
}

MegatronLine megatron_line(const Trial& trial, const Evaluation& evaluation) {
  const Scenario& scenario = *trial.scenario;
  const MegatronSplit split = whole_split(trial).value();
  MegatronLine line{.flags = layout_flags(split, scenario),
                    .notes = split_notes(split, scenario.workload)};
  if (!evaluation.step || !scenario.workload.training) return line;
  line.flags += training_flags(scenario, *evaluation.step);
  if (evaluation.step->zero != Zero::kEverything) return line;

  constexpr int kCudaDefaultConnections = 8;
  line.max_connections = kCudaDefaultConnections;
  if (split.context > 1 || split.tensor > 1) {
    line.notes.emplace_back(
        "Its FSDP refuses CUDA_DEVICE_MAX_CONNECTIONS=1, which tensor and context parallelism want "
        "before Blackwell, so it may overlap less than predicted.");
  }
  return line;
}

}  // namespace attn2d
