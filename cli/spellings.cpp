#include "attn2d/cli/spellings.hpp"

#include <algorithm>

#include "attn2d/support/names.hpp"

namespace attn2d {
namespace {

constexpr OtherNames kOtherFlagNames[] = {
    {"--ranks",
     "cp cp-size cp-degree context-parallel context-parallel-size context-parallel-degree sp "
     "sp-size sp-degree sequence-parallel-size sequence-parallel-degree"},
    {"--tp",
     "tp-size tp-degree tensor-parallel tensor-parallel-size tensor-parallel-degree "
     "tensor-model-parallel-size"},
    {"--pp",
     "pp-size pp-degree pipeline-parallel pipeline-parallel-size pipeline-parallel-degree "
     "pipeline-model-parallel-size"},
    {"--dp", "dp-size dp-degree data-parallel data-parallel-size data-parallel-degree"},
    {"--ep",
     "ep-size ep-degree expert-parallel expert-parallel-size expert-parallel-degree "
     "expert-model-parallel-size"},
    {"--virtual-stages",
     "vp vpp virtual-pipeline-model-parallel-size num-virtual-stages-per-pipeline-rank"},
    {"--seq",
     "seq-len seq-length sequence-len sequence-length max-seq-len max-seq-length context-length"},
    {"--batch", "batch-size global-batch global-batch-size train-batch-size gbs"},
    {"--micro-batch",
     "micro-batch-size mbs train-micro-batch-size-per-gpu per-device-train-batch-size"},
    {"--heads", "num-heads n-heads n-head num-attention-heads num-q-heads q-heads"},
    {"--kv-heads", "num-kv-heads n-kv-heads num-key-value-heads num-query-groups nheads-k"},
    {"--head-dim", "head-size kv-channels d-head"},
    {"--layers", "num-layers n-layers n-layer num-hidden-layers"},
    {"--window", "sliding-window"},
    {"--index-topk", "top-k"},
    {"--latent-rank", "kv-lora-rank"},
    {"--documents", "docs doc-lens document-lengths"},
    {"--model", "model-name model-path model-name-or-path"},
    {"--algorithm", "algo algorithms cp-comm-type"},
    {"--dtype", "precision torch-dtype mixed-precision"},
    {"--mask", "attn-mask-type"},
    {"--zero", "zero-stage"},
    {"--recompute", "recompute-granularity"},
    {"--gpus", "num-gpus world-size"},
    {"--nodes", "nnodes num-nodes"},
    {"--gpus-per-node", "nproc-per-node"},
    {"--iterations", "iters"},
    {"--scale", "softmax-scale sm-scale"},
    // Switches there, values here.
    {"--dtype=bf16", "bf16"},
    {"--dtype=fp16", "fp16"},
    {"--dtype=fp32", "fp32"},
    {"--mask=causal", "causal is-causal"},
    {"--mask=full", "no-causal non-causal bidirectional"},
    {"--pass=forward", "prefill forward-only"},
    {"--recompute=full", "gradient-checkpointing activation-checkpointing"},
    {"--format=json", "json"},
    {"--format=csv", "csv"},
};

constexpr OtherNames kFlagAdvice[] = {
    {"give the GPUs of a sequence as --ranks, and those that split heads as --algorithm "
     "usp:ulysses=N",
     "ulysses ulysses-degree ulysses-size ulysses-sequence-parallel-size ring-degree ring-size "
     "hierarchical-context-parallel-sizes"},
    {"give --window W, which counts the query too: a window_size of (W - 1, 0)", "window-size"},
    {"give the lengths, not their running sums, as --documents", "cu-seqlens cu-seqlens-q"},
    {"give --tp, which always splits activations along the sequence", "sequence-parallel"},
    {"give --zero 1", "use-distributed-optimizer"},
    {"give --dp and --zero 3", "fsdp use-megatron-fsdp data-parallel-shard-degree dp-shard"},
    {"give a --model, or --heads and --head-dim", "hidden-size hidden d-model"},
};

struct OtherValueNames {
  std::string_view flag;
  OtherNames names;
};

/// An empty flag stands for all of them.
constexpr OtherValueNames kOtherValueNames[] = {
    {"", {"bf16", "bfloat16 torch.bfloat16 bf16-mixed bf16-true"}},
    {"", {"fp16", "half float16 f16 torch.float16 torch.half 16-mixed"}},
    {"", {"fp32", "float float32 f32 single torch.float32 torch.float"}},
    {"", {"fp8", "float8 e4m3"}},
    {"", {"none", "no off false"}},
    {"--pass", {"forward", "prefill inference infer eval fwd forward-only"}},
    {"--pass", {"train", "training both fwd-bwd fwd+bwd forward-backward forward+backward"}},
    {"--mask", {"full", "bidirectional bidir non-causal not-causal acausal none no-mask"}},
    {"--mask", {"causal", "autoregressive unidirectional lower-triangular"}},
    {"--zero", {"0", "zero0 stage0 off none ddp no-shard"}},
    {"--zero", {"1", "zero1 stage1 optim"}},
    {"--zero", {"2", "zero2 stage2 optim-grads shard-grad-op"}},
    {"--zero", {"3", "zero3 stage3 optim-grads-params fsdp full-shard"}},
    {"--recompute", {"full", "all yes on true"}},
    {"--format", {"table", "text txt"}},
    {"--backend", {"cuda", "gpu nccl"}},
    {"--framework", {"megatron", "megatron-lm megatron-core mcore"}},
    {"--kernels", {"flash2", "fa2 flash-attn-2 flash-attention-2"}},
    {"--kernels", {"flash3", "fa3 flash-attn-3 flash-attention-3"}},
    {"--kernels", {"flash4", "fa4 flash-attn-4 flash-attention-4"}},
    {"--export", {"goal", "loggopsim atlahs"}},
    {"--export", {"chakra", "astra-sim"}},
};

/// Without its dashes, or the section in front that torchtitan and NeMo give it.
std::string_view bare_flag(std::string_view name) {
  const std::size_t dot = name.rfind('.');
  if (dot != std::string_view::npos) return name.substr(dot + 1);
  return name.substr(std::min(name.size(), name.find_first_not_of('-')));
}

}  // namespace

std::string usual_flag(const std::string& word, const std::vector<std::string>& flags) {
  const std::string name = word.substr(0, word.find('='));
  if (!name.starts_with("--")) return word;
  const std::string value = word.substr(name.size());
  if (const auto own = find_name(name, flags)) return flags[*own] + value;
  const std::string usual(usual_name(bare_flag(name), kOtherFlagNames));
  const std::string flag = usual.substr(0, usual.find('='));
  const bool two_values = flag != usual && !value.empty();
  return find_name(flag, flags) && !two_values ? usual + value : word;
}

std::optional<std::string> advice_for_flag(std::string_view name) {
  const std::string_view advice = usual_name(bare_flag(name), kFlagAdvice);
  if (advice.empty()) return std::nullopt;
  return std::string(advice);
}

std::string usual_value(const Flag& flag, const std::string& value) {
  // Capitals stand for any text, as in NAME|FILE.
  if (flag.placeholder != lowercase(flag.placeholder)) return value;
  const std::vector<std::string> choices = split(flag.placeholder, '|');
  if (choices.size() < 2) return value;
  if (const auto own = find_name(value, choices)) return choices[*own];
  for (const OtherValueNames& row : kOtherValueNames) {
    if (!row.flag.empty() && row.flag != flag.name) continue;
    if (const auto other = find_name(usual_name(value, {&row.names, 1}), choices)) {
      return choices[*other];
    }
  }
  return value;
}

}  // namespace attn2d
