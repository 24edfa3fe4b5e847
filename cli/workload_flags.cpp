#include "attn2d/cli/workload_flags.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <numeric>

#include "attn2d/models/catalog.hpp"
#include "attn2d/models/weights.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

std::vector<std::int64_t> document_lengths(const Mask& mask) {
  const auto ends = mask.document_ends();
  std::vector<std::int64_t> lengths(ends.size());
  std::adjacent_difference(ends.begin(), ends.end(), lengths.begin());
  return lengths;
}

const char* mask_name(const Mask& mask) { return mask.is_causal() ? "causal" : "full"; }
const char* pass_name(const Workload& workload) { return workload.training ? "train" : "forward"; }

/// Kv heads and the V size follow an overridden Q side wherever they were equal to it.
void override_heads(HeadShape& shape, const WorkloadFlags& flags) {
  if (shape.kv_heads == shape.heads) shape.kv_heads = flags.heads.value_or(shape.heads);
  if (shape.v_head_dim == shape.head_dim)
    shape.v_head_dim = flags.head_dim.value_or(shape.head_dim);
  shape.heads = flags.heads.value_or(shape.heads);
  shape.kv_heads = flags.kv_heads.value_or(shape.kv_heads);
  shape.head_dim = flags.head_dim.value_or(shape.head_dim);
  shape.v_head_dim = flags.v_head_dim.value_or(shape.v_head_dim);
}

Model overridden_model(const WorkloadFlags& flags) {
  Model model = load_model(flags.model);
  override_heads(model.shape, flags);
  for (Layer& layer : model.layers) {
    if (!layer.attention) continue;
    override_heads(layer.attention->shape, flags);
    layer.attention->window = flags.window.value_or(layer.attention->window);
  }
  for (const std::string& sentence : model.warnings) {
    warn(fmt::format("{}: {}", model.name, sentence));
  }
  if (count_attention_layers(model) == 0) {
    warn(fmt::format("{}: No layer has softmax attention; the attention shown is no part of it.",
                     model.name));
  }
  return model;
}

void choose_latent_and_sparsity(HeadShape& shape, const WorkloadFlags& flags) {
  if (!flags.latent || !flags.sparsity) {
    if (shape.latent) warn("attn2drun sends keys and values expanded, in place of their latent");
    if (shape.sparsity) warn("attn2drun runs dense attention, in place of the model's sparse one");
    shape.latent = {};
    shape.sparsity = {};
    return;
  }
  if (*flags.latent == Latent{} && *flags.sparsity == Sparsity{}) return;
  if (!flags.model.empty()) {
    throw InputError("--model gives its own latent, top-k and indexer; leave their flags out");
  }
  shape.latent = *flags.latent;
  shape.sparsity = *flags.sparsity;
  if (!shape.latent && shape.latent.rotary > 0)
    throw InputError("--rotary-dim needs --latent-rank");
  if (!shape.sparsity && shape.sparsity != Sparsity{}) {
    throw InputError("--index-heads and --index-dim need --index-topk");
  }
  if (with_attention({}, shape, 0).latent != shape.latent) {
    throw InputError(
        "a latent needs as many kv heads as heads, and --rotary-dim within --head-dim");
  }
}

std::int64_t chosen_seq(const WorkloadFlags& flags, std::int64_t default_seq) {
  if (flags.documents.empty()) return flags.seq.value_or(default_seq);
  const std::int64_t total = std::reduce(flags.documents.begin(), flags.documents.end());
  if (total == 0) throw InputError("--documents are all empty; give at least one token");
  if (total == flags.seq) return total;
  const bool like_offsets = flags.documents.size() > 2 && flags.documents.front() == 0 &&
                            std::is_sorted(flags.documents.begin(), flags.documents.end());
  const char* offsets_advice = "they look like cu_seqlens, but must be its differences";
  if (flags.seq) {
    throw InputError(
        fmt::format("--documents add up to {} tokens, but --seq is {}; {}", total, *flags.seq,
                    like_offsets ? offsets_advice : "make them equal or leave --seq out"));
  }
  if (like_offsets) {
    warn(fmt::format("--documents are read as lengths, {} tokens in all; {}", total,
                     offsets_advice));
  }
  return total;
}

}  // namespace

void declare_workload_flags(Flags& flags, WorkloadFlags& target, const DefaultsHelp& defaults) {
  flags.section("Workload");
  flags.text("--model", "NAME|FILE",
             "A preset such as 175B, or a Hugging Face config.json or its folder", target.model);
  flags.count("--heads",
              "Query heads; this and the next three override a model or stand in for one",
              target.heads, 1, kMaxHeads);
  flags.count("--kv-heads", "Key and value heads", target.kv_heads, 1, kMaxHeads);
  flags.count("--head-dim", "Size of a query or key head", target.head_dim, 1, kMaxHeadDim);
  flags.count("--v-head-dim", "Size of a value head", target.v_head_dim, 1, kMaxHeadDim);
  flags.count("--seq", fmt::format("Tokens in a sequence; 1K is 1,024 (default {})", defaults.seq),
              target.seq, 1, kMaxTokens);
  flags.count("--cached",
              "Tokens in the KV cache before those; implies --pass forward. With --seq 1 it is "
              "decoding",
              target.cached, 0, kMaxTokens);
  flags.count("--batch", "Sequences (default 1)", target.batch, 1, kMaxBatch);
  flags.choice("--dtype", fmt::format("Of inputs and traffic (default {})", defaults.type),
               target.type,
               {{"bf16", DataType::kBf16}, {"fp16", DataType::kFp16}, {"fp32", DataType::kFp32}});
  flags.choice("--mask", "Whether a query sees only earlier keys (default: the model's, or causal)",
               target.causal, {{"causal", true}, {"full", false}});
  flags.count("--window", "Query i sees key j only where |i - j| < N", target.window, 1,
              kMaxTokens);
  flags.list("--documents", "N", "Lengths of packed documents, which add up to --seq",
             [&target](const std::string& length) {
               target.documents.push_back(parse_count_within(length, 0, kMaxTokens));
             });
  flags.choice("--pass", "Forward and backward (default), or forward alone as in prefill",
               target.training, {{"train", true}, {"forward", false}});
  flags.count("--ranks",
              fmt::format("GPUs that share one sequence; also --cp (default {})", defaults.ranks),
              target.ranks, 1, kMaxRanks);
}

void declare_latent_and_sparse_flags(Flags& flags, WorkloadFlags& target) {
  Latent& latent = target.latent.emplace();
  Sparsity& sparsity = target.sparsity.emplace();
  flags.count("--latent-rank", "Keys and values are made from a latent of this size", latent.rank,
              0, kMaxLatentRank);
  flags.count("--rotary-dim", "The further part of that latent, which every head's key ends with",
              latent.rotary, 0, kMaxHeadDim);
  flags.count("--index-topk", "Keys that each query selects and attends to", sparsity.top_k, 0,
              kMaxTokens);
  flags.count("--index-heads", "Heads of the indexer that selects them", sparsity.index_heads, 0,
              kMaxHeads);
  flags.count("--index-dim", "Size of an index key", sparsity.index_dim, 0, kMaxHeadDim);
}

void declare_algorithm_flag(Flags& flags, std::vector<Spec>& specs,
                            const std::string& default_help) {
  flags.section("Workload");
  flags.list("--algorithm", "SPEC",
             fmt::format("NAME[:option=value]..., as in usp:ulysses=8; `attn2dsim list` names them "
                         "(default {})",
                         default_help),
             [&specs](const std::string& text) {
               const auto more =
                   lowercase(text) == "all" ? all_specs() : std::vector{parse_spec(text)};
               specs.insert(specs.end(), more.begin(), more.end());
             });
}

std::vector<Spec> all_specs() {
  std::vector<Spec> specs;
  for (const Algorithm& algorithm : algorithms()) specs.push_back({&algorithm, {}});
  return specs;
}

ChosenWorkload choose_workload(const WorkloadFlags& flags, const Workload& defaults) {
  ChosenWorkload chosen{defaults, std::nullopt};
  Workload& workload = chosen.workload;
  std::int64_t window = flags.window.value_or(0);
  HeadShape shape{defaults.heads, defaults.heads, defaults.head_dim, defaults.head_dim};
  if (flags.model.empty()) {
    override_heads(shape, flags);
  } else {
    const Model& model = chosen.model.emplace(overridden_model(flags));
    shape = model.shape;
    window = widest_window(model);
  }
  choose_latent_and_sparsity(shape, flags);
  workload.seq = chosen_seq(flags, defaults.seq);
  workload.batch = flags.batch.value_or(defaults.batch);
  workload.type = flags.type.value_or(defaults.type);
  workload.training = flags.trains();
  workload.cached = flags.cached.value_or(0);
  if (flags.cached && workload.training) {
    throw InputError("--cached has no backward pass; leave --pass train out");
  }
  workload.ranks = flags.ranks.value_or(defaults.ranks);
  const bool causal = flags.causal.value_or(!chosen.model || chosen.model->causal);
  workload.mask = causal ? Mask::causal() : Mask::full();
  workload = with_attention(workload, shape, window);
  // Padded cu_seqlens give empty documents.
  std::vector<std::int64_t> lengths = flags.documents;
  std::erase(lengths, 0);
  if (!lengths.empty()) workload.mask = workload.mask.with_documents(lengths);
  validate(workload);
  return chosen;
}

Json workload_record(const ChosenWorkload& chosen) {
  const Workload& workload = chosen.workload;
  const Mask& mask = workload.mask;
  return {{"model", chosen.model ? Json(chosen.model->name) : Json()},
          {"heads", workload.heads},
          {"kv_heads", workload.kv_heads},
          {"head_dim", workload.head_dim},
          {"v_head_dim", workload.v_head_dim},
          {"latent_dim", workload.latent ? Json(workload.latent.width()) : Json()},
          {"top_k", workload.sparsity.top_k > 0 ? Json(workload.sparsity.top_k) : Json()},
          {"layers", chosen.model ? chosen.model->layer_count() : 1},
          {"attention_layers", chosen.model ? count_attention_layers(*chosen.model) : 1},
          {"windowed_layers",
           chosen.model ? count_windowed_layers(*chosen.model) : int{mask.window() > 0}},
          {"parameters", chosen.model ? Json(count_parameters(*chosen.model)) : Json()},
          {"seq", workload.seq},
          {"cached", workload.cached},
          {"batch", workload.batch},
          {"ranks", workload.ranks},
          {"dtype", name_of(workload.type)},
          {"mask", mask_name(mask)},
          {"window", mask.window() > 0 ? Json(mask.window()) : Json()},
          {"documents", mask.document_ends().empty() ? Json() : Json(document_lengths(mask))},
          {"pass", pass_name(workload)}};
}

std::string describe_workload(const Workload& workload) {
  const Mask& mask = workload.mask;
  std::string text = workload.seq == 1 ? "1 token" : format_count(workload.seq) + " tokens";
  if (workload.cached > 0) text += fmt::format(" after {} cached", format_count(workload.cached));
  if (mask.document_ends().size() > 1) {
    text += fmt::format(" in {} documents", mask.document_ends().size());
  }
  text += fmt::format(", batch {}, {} of {}", workload.batch, counted(workload.heads, "head"),
                      workload.head_dim);
  if (workload.v_head_dim != workload.head_dim) text += fmt::format("/{}", workload.v_head_dim);
  if (workload.kv_heads != workload.heads)
    text += fmt::format(" ({} for K and V)", workload.kv_heads);
  if (workload.latent) text += fmt::format(" from a latent of {}", workload.latent.width());
  if (const Sparsity& sparsity = workload.sparsity) {
    if (sparsity.pool > 1) text += fmt::format(", keys pooled by {}", sparsity.pool);
    if (sparsity.top_k > 0) text += fmt::format(", top {}", sparsity.top_k);
  }
  text += fmt::format(", {}, {} mask", name_of(workload.type), mask_name(mask));
  if (mask.window() > 0) text += fmt::format(", window {}", format_count(mask.window()));
  return text + (workload.training ? ", forward and backward" : ", forward only");
}

std::string workload_arguments(const Workload& workload) {
  const Mask& mask = workload.mask;
  std::string text = fmt::format("--ranks {} --seq {} --heads {}", workload.ranks,
                                 format_count(workload.seq), workload.heads);
  if (workload.kv_heads != workload.heads) text += fmt::format(" --kv-heads {}", workload.kv_heads);
  text += fmt::format(" --head-dim {}", workload.head_dim);
  if (workload.v_head_dim != workload.head_dim) {
    text += fmt::format(" --v-head-dim {}", workload.v_head_dim);
  }
  if (workload.cached > 0) text += fmt::format(" --cached {}", format_count(workload.cached));
  if (workload.batch != 1) text += fmt::format(" --batch {}", workload.batch);
  text += fmt::format(" --dtype {}", name_of(workload.type));
  if (!mask.is_causal()) text += " --mask full";
  if (mask.window() > 0) text += fmt::format(" --window {}", mask.window());
  const std::vector<std::int64_t> lengths = document_lengths(mask);
  if (!lengths.empty()) text += fmt::format(" --documents {}", fmt::join(lengths, ","));
  return workload.training ? text : text + " --pass forward";
}

Json infeasible_record(const std::string& spec, const std::string& reason) {
  return {{"algorithm", spec}, {"feasible", false}, {"reason", reason}};
}

}  // namespace attn2d
