#include "attn2d/sim/launch/megatron.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <optional>

#include "attn2d/schedule/algorithms/megatron_flags.hpp"
#include "attn2d/sim/step/layout.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// As get_attention_backend of Transformer Engine 2.22 chooses them.
bool has_kernels_for(const MegatronSplit& split, const Scenario& scenario) {
  const std::string& kernels = scenario.topology.attention.kernels;
  if (kernels == "flash4" && split.comm_flags.find("a2a+p2p") != std::string::npos) return false;
  if (!scenario.model || !scenario.model->has_sinks) return true;
  return !kernels.starts_with("flash") &&
         (split.context == 1 || split.comm_flags.ends_with(" a2a"));
}

/// The algorithm's split, with --tp folded in.
std::optional<MegatronSplit> whole_split(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  Workload attention = scenario.group();
  if (scenario.model) {
    // The workload is the widest layer's, but the others must run too.
    for (const AttentionKind& kind : attention_kinds(*scenario.model)) {
      if (kind.window > 0) attention.mask = attention.mask.with_window(kind.window);
    }
  }
  std::optional<MegatronSplit> split = megatron_split(trial.spec, attention);
  if (split && !has_kernels_for(*split, scenario)) return std::nullopt;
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
  if (workload.heads % tensor != 0 || (workload.sparsity.pool > 1 && tensor > 1)) return false;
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

/// It splits a recurrent layer's heads over tensor and context ranks together.
bool splits_recurrent_heads(const MegatronSplit& split, const Scenario& scenario) {
  const int shares = split.tensor * split.context;
  return !scenario.model ||
         std::ranges::all_of(mixer_kinds(*scenario.model), [&](const MixerKind& kind) {
           const recurrent::Shape& shape = kind.shape;
           return shape.rule == recurrent::Rule::kNone ||
                  (shape.heads % shares == 0 &&
                   (shape.rule == recurrent::Rule::kMamba2 || shape.key_heads % shares == 0));
         });
}

/// E is the embedding, t a layer and L the loss.
std::string stage_flags(const Scenario& scenario, int virtual_stages) {
  const int stages = scenario.step.pipeline_parallel;
  if (stages == 1) return "";
  std::string flags = fmt::format(" --pipeline-model-parallel-size {}", stages);
  const int layers = scenario.model->layer_count();
  if (virtual_stages == 1 && layers % stages == 0) return flags;
  std::vector<std::string> parts;
  for (const int count : layers_of_chunks(layers, stages * virtual_stages)) {
    parts.push_back(count > 0 ? fmt::format("t*{}", count) : "");
  }
  return fmt::format("{} --pipeline-model-parallel-layout 'E{}L'", flags, join(parts, "|"));
}

std::string layout_flags(const MegatronSplit& split, const Scenario& scenario, int virtual_stages) {
  std::string flags = fmt::format("--context-parallel-size {}", split.context);
  if (split.context > 1) flags += ' ' + split.comm_flags;
  if (split.tensor > 1) flags += fmt::format(" --tensor-model-parallel-size {}", split.tensor);
  if (split.sequence_parallel) flags += " --sequence-parallel";
  flags += stage_flags(scenario, virtual_stages);
  // The kernels need no mask, and this one has a byte for each pair of tokens.
  flags += fmt::format(" --seq-length {} --no-create-attention-mask-in-dataloader",
                       scenario.workload.seq);
  const DataType type = scenario.workload.type;
  return type == DataType::kFp32 ? flags : fmt::format("{} --{}", flags, name_of(type));
}

bool has_experts(const Model& model) { return common_experts(model).count > 0; }

void add_layer_settings(const Scenario& scenario, const Setting& setting,
                        const MegatronSplit& split, LaunchLine& line) {
  if (setting.fp8) line.flags += " --fp8-format hybrid";
  if (setting.tensor_overlap && split.sequence_parallel) line.flags += " --tp-comm-overlap";
  if (has_experts(*scenario.model)) line.flags += " --moe-grouped-gemm";
  if (setting.expert_parallel == 1) return;
  line.flags += fmt::format(" --expert-model-parallel-size {} --expert-tensor-parallel-size {}",
                            setting.expert_parallel, setting.expert_tensor_parallel);
  const bool by_node = scenario.step.framework.dispatches_once_per_node &&
                       setting.expert_tensor_parallel == 1 &&
                       setting.expert_parallel > scenario.topology.node.gpus;
  line.flags += by_node ? " --moe-token-dispatcher-type flex --moe-flex-dispatcher-backend deepep"
                        : " --moe-token-dispatcher-type alltoall";
  if (by_node) line.notes.emplace_back("It needs DeepEP.");
}

void add_recomputation(const Scenario& scenario, const Setting& setting, LaunchLine& line) {
  const bool experts = has_experts(*scenario.model);
  if (setting.recompute == Recompute::kFull) {
    line.flags +=
        " --recompute-granularity full --recompute-method uniform --recompute-num-layers 1";
  } else if (setting.recomputed_layers > 0) {
    // Its count is for each chunk.
    line.flags += fmt::format(
        " --recompute-granularity full --recompute-method block --recompute-num-layers {}",
        std::min(setting.recomputed_layers / setting.virtual_stages,
                 divide_up(scenario.model->layer_count(),
                           scenario.step.pipeline_parallel * setting.virtual_stages)));
  } else if (setting.recompute == Recompute::kSelective) {
    line.flags += " --recompute-granularity selective --recompute-modules layernorm";
    if (setting.recomputes_mlp) line.flags += experts ? " mlp moe" : " mlp";
    if (!setting.recomputes_mlp && experts) line.flags += " moe_act";
    // Its default recipe, delayed scaling, cannot recompute these.
    if (setting.fp8) line.flags += " --fp8-recipe tensorwise";
  }
}

void add_training_settings(const Scenario& scenario, const Setting& setting, LaunchLine& line) {
  std::string& flags = line.flags;
  flags += fmt::format(" --micro-batch-size {} --global-batch-size {}", scenario.step.micro_batch,
                       scenario.workload.batch);
  const DataType type = scenario.workload.type;
  if (type == DataType::kBf16 && !setting.fp32_gradients) flags += " --grad-reduce-in-bf16";
  if (type == DataType::kFp16 && setting.fp32_gradients)
    flags += " --accumulate-allreduce-grads-in-fp32";
  const bool overlaps = setting.weight_overlap || setting.zero >= Zero::kGradients;
  if (overlaps) flags += " --overlap-grad-reduce";
  if (setting.zero != Zero::kOff) flags += " --use-distributed-optimizer";
  if (setting.zero != Zero::kOff && overlaps) flags += " --overlap-param-gather";
  if (setting.zero >= Zero::kGradients) {
    flags += fmt::format(
        " --use-megatron-fsdp --data-parallel-sharding-strategy optim_grads{} --ckpt-format "
        "fsdp_dtensor",
        setting.zero == Zero::kEverything ? "_params" : "");
    if (setting.fp32_gradients) flags += " --megatron-fsdp-main-grads-dtype fp32";
  }
  add_recomputation(scenario, setting, line);
  if (setting.offload.optimizer)
    flags += " --optimizer-cpu-offload --use-precision-aware-optimizer";
  if (setting.offload.activations) {
    flags += fmt::format(" --cpu-offloading-num-layers {}", scenario.model->layer_count() - 1);
  }
}

std::string kernel_flags(const Scenario& scenario) {
  const std::string& kernels = scenario.topology.attention.kernels;
  if (scenario.workload.type == DataType::kFp32) return "";
  if (kernels == "cudnn" || scenario.model->has_sinks) return " --attention-backend fused";
  if (kernels.size() != 6 || !kernels.starts_with("flash")) return "";
  return fmt::format(" --attention-backend flash --flash-attention-version {}", kernels.back());
}

std::vector<std::string> split_notes(const MegatronSplit& split, const Workload& workload) {
  std::vector<std::string> notes;
  if (split.tensor > workload.kv_heads) {
    notes.emplace_back(
        "With more tensor ranks than kv heads it all-gathers Q, K and V in each layer, which the "
        "prediction leaves out.");
  }
  if (split.context == 1) return notes;
  const bool packed = workload.mask.document_ends().size() > 1;
  if (packed) {
    notes.push_back(fmt::format(
        "Its data loader must pass the documents as PackedSeqParams, each padded to a multiple of "
        "{} tokens; the prediction has no padding.",
        2 * split.context));
  }
  return notes;
}

}  // namespace

bool megatron_offers(const Trial& trial) {
  if (const auto& loaded = trial.scenario->loaded)
    return megatron_offers({loaded.get(), trial.spec});
  const std::optional<MegatronSplit> split = whole_split(trial);
  return split && trial.scenario->workload.seq % length_multiple(*split) == 0 &&
         splits_matrices(*split, *trial.scenario) &&
         splits_recurrent_heads(*split, *trial.scenario);
}

std::int64_t megatron_padded_seq(const Scenario& scenario) {
  const std::int64_t multiple = length_multiple({.context = scenario.workload.ranks,
                                                 .tensor = scenario.step.tensor_parallel,
                                                 .sequence_parallel = true});
  return divide_up(scenario.workload.seq, multiple) * multiple;
}

LaunchLine megatron_line(const Trial& trial, const Evaluation& evaluation) {
  const Scenario& scenario = trial.scenario->as_loaded();
  const MegatronSplit split = whole_split({&scenario, trial.spec}).value();
  const Setting setting = evaluation.step ? evaluation.step->setting : Setting();
  LaunchLine line{.flags = layout_flags(split, scenario, setting.virtual_stages),
                  .environment = {{"CUDA_DEVICE_MAX_CONNECTIONS", "1"}},
                  .notes = split_notes(split, scenario.workload)};
  if (trial.scenario->pooling.dynamic) {
    line.flags += fmt::format(
        " --dynamic-context-parallel --max-seqlen-per-dp-cp-rank {} --calculate-per-token-loss "
        "--dataloader-type single",
        trial.scenario->workload.seq);
  } else if (scenario.step.packs && split.context * scenario.step.data_parallel > 1 &&
             !(scenario.model && has_linear_mixers(*scenario.model))) {
    line.notes.emplace_back(
        "Its dynamic context parallelism is not searched, and is often faster on packs; plan with "
        "--dynamic-cp yes to see it.");
  }
  if (!evaluation.step) return line;
  add_layer_settings(scenario, setting, split, line);
  line.flags += kernel_flags(scenario);
  add_training_settings(scenario, setting, line);
  line.notes.emplace_back(
      "The memory is predicted for PYTORCH_CUDA_ALLOC_CONF=expandable_segments:True.");
  if (setting.zero < Zero::kGradients) return line;

  line.environment = {{"CUDA_DEVICE_MAX_CONNECTIONS", "8"}};  // CUDA's default
  if (split.context > 1 || split.tensor > 1) {
    line.notes.emplace_back(
        "Its FSDP refuses CUDA_DEVICE_MAX_CONNECTIONS=1, which tensor and context parallelism want "
        "before Blackwell, so it may overlap less than predicted.");
  }
  return line;
}

}  // namespace attn2d
