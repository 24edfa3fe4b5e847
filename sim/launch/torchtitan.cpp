#include "attn2d/sim/launch/torchtitan.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/sim/step/costs/parts.hpp"

namespace attn2d {
namespace {

bool gathers_keys(const Trial& trial) { return trial.spec.algorithm->name == "allgather"; }

/// Its head-tail balancing cuts a micro-batch's tokens as one sequence.
bool is_one_causal_sequence(const Scenario& scenario) {
  const Mask& mask = scenario.workload.mask;
  return mask.window() == 0 && mask.document_ends().size() <= 1 && scenario.step.micro_batch == 1 &&
         count_windowed_layers(*scenario.model) == 0;
}

/// Each chunk by name, since a number of layers for each need not give the planned chunks.
std::string stages_code(const Scenario& scenario, const StepPrediction& step) {
  const int stages = scenario.step.pipeline_parallel;
  const int virtual_stages = step.setting.virtual_stages;
  std::string ends = "0";
  for (int end = 0;
       const int count : layers_of_chunks(scenario.model->layer_count(), stages * virtual_stages)) {
    ends += fmt::format(", {}", end += count);
  }
  return fmt::format(R"(    ends = [{}]
    chunks = [[f"layers.{{i}}" for i in range(a, b)] for a, b in zip(ends, ends[1:])]
    chunks[0].insert(0, "tok_embeddings")
    chunks[-1] += ["norm", "lm_head"]
    parallelism.pipeline_parallel_module_fqns_per_model_part = chunks
    parallelism.pipeline_parallel_degree = {}
    parallelism.pipeline_parallel_schedule = "{}1F1B"
    parallelism.num_pp_microbatches = {}
)",
                     ends, stages, virtual_stages > 1 ? "Interleaved" : "", step.micro_batches);
}

/// The fewest equal chunks that are no longer than the predicted tiles.
std::int64_t loss_chunks(const Scenario& scenario) {
  const std::int64_t tokens =
      scenario.workload.seq * scenario.step.micro_batch / scenario.workload.ranks;
  std::int64_t length = std::min(tokens, static_cast<std::int64_t>(kTileTokens));
  while (tokens % length != 0) --length;
  return tokens / length;
}

std::string transforms_code(const Trial& trial, const Setting& setting) {
  std::string code = "    transforms = []\n";
  if (setting.tensor_overlap && trial.scenario->step.tensor_parallel > 1) {
    code += R"(    transforms.append(transform.AsyncTensorParallelTransform(
        enable_sequence_parallel=True, disable_inplace_wgrad_accum=True))
)";
  }
  if (trial.scenario->workload.ranks > 1) {
    code += fmt::format(
        R"(    transforms.append(transform.ContextParallelTransform(inner_attention_map={{
        attention.VarlenInnerAttention: cp_attention.{0}VarlenInnerAttention,
        attention.SlidingWindowVarlenInnerAttention:
            cp_attention.{0}SlidingWindowVarlenInnerAttention}}))
)",
        gathers_keys(trial) ? "AllGatherKV" : "Ulysses");
  }
  code += "    config = transform.apply_transforms(config, transforms)\n";
  if (!gathers_keys(trial)) return code;
  return code +
         R"(    for _, gather, _, _ in config.model.traverse(cp_attention.AllGatherKVVarlen.Config):
        gather.reduce_dtype = "bfloat16"
)";
}

std::string recipe_code(const Trial& trial, const StepPrediction& step) {
  const Scenario& scenario = *trial.scenario;
  const Workload& workload = scenario.workload;
  const Setting& setting = step.setting;
  const bool staged = scenario.step.pipeline_parallel > 1;
  std::string code = fmt::format(
      R"(from base import model, recipe
from torchtitan.components.loss import ChunkedLossWrapper
from torchtitan.config import transform
from torchtitan.config.configs import PrecisionConfig
from torchtitan.config.parallelism import ParallelismConfig
from torchtitan.distributed import activation_remat, context_parallel
from torchtitan.models.common import attention
from torchtitan.models.common.attention import cp_attention

def planned():
    config = recipe()
    config.parallelism = parallelism = ParallelismConfig(
        data_parallel_shard_degree={}, context_parallel_degree={},
        tensor_parallel_degree={}, expert_parallel_degree={},
        fsdp_reshard_after_forward="{}")
)",
      scenario.step.data_parallel, workload.ranks, scenario.step.tensor_parallel,
      setting.expert_parallel, setting.zero == Zero::kEverything && !staged ? "always" : "never");
  if (gathers_keys(trial)) {
    code +=
        "    parallelism.context_parallel_load_balancer = "
        "context_parallel.HeadTailCPLoadBalancer.Config()\n";
  }
  if (staged) code += stages_code(scenario, step);
  const std::string remat =
      fmt::format("activation_remat.FullActivationRematConfig({})",
                  setting.offload.activations ? "offload_block_input=True" : "");
  code += fmt::format(
      R"(    config.model = model(attn_backend="varlen", seq_len={}, parallelism=parallelism)
    config.precision = PrecisionConfig()
    config.training.num_tokens_per_microbatch_per_dp_rank = {}
    config.training.num_tokens_per_train_step = {}
    config.training.disable_accelerator_graphs = True
    config.activation_remat = {}
    config.loss = getattr(config.loss, "loss_fn", config.loss)
)",
      workload.seq, workload.seq * scenario.step.micro_batch, workload.seq * workload.batch,
      setting.recompute == Recompute::kFull ? remat : "None");
  if (setting.tiled_loss) {
    code += fmt::format(
        "    config.loss = ChunkedLossWrapper.Config(num_chunks={}, loss_fn=config.loss)\n",
        loss_chunks(scenario));
  }
  return code + transforms_code(trial, setting) + "    return config";
}

}  // namespace

bool torchtitan_offers(const Trial& trial) {
  const Scenario& scenario = *trial.scenario;
  const Workload& workload = scenario.workload;
  const int tensor = scenario.step.tensor_parallel;
  if (!workload.mask.is_causal() || workload.kv_heads % tensor != 0 || workload.seq % tensor != 0) {
    return false;
  }
  if (is_plain_attention(trial)) return true;
  // Latent attention and recurrent layers have their own ways to share a sequence there.
  const auto is_latent = [](const Layer& layer) {
    return layer.attention && layer.attention->shape.latent;
  };
  if (workload.ranks == 1 || workload.seq % (std::int64_t{workload.ranks} * tensor) != 0 ||
      has_linear_mixers(*scenario.model) ||
      std::ranges::any_of(scenario.model->layers, is_latent)) {
    return false;
  }
  if (!gathers_keys(trial)) return is_even_ulysses(trial);
  return trial.spec.options.count("head-chunk") * tensor >= workload.heads &&
         is_one_causal_sequence(scenario) && workload.seq % (2 * workload.ranks) == 0;
}

LaunchLine torchtitan_line(const Trial& trial, const StepPrediction& step) {
  return {.flags = "--module planned --config planned",
          .config = recipe_code(trial, step),
          .config_file = "planned.py",
          .notes = {"It takes your data, optimizer and model from a base.py beside it, which sets "
                    "`recipe` to your recipe's function and `model` to your model's builder, as in "
                    "torchtitan.models.llama3.MODEL_FLAVORS[\"8B\"][0]."}};
}

}  // namespace attn2d
