#include "attn2d/models/layer_pattern.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/token_set.hpp"

namespace attn2d {
namespace {

template <typename Sequence>
auto repeating_at(const Sequence& pattern, int layer) {
  return pattern[layer % pattern.size()];
}

bool is_local_kind(const std::string& kind) {
  return kind == "sliding_attention" || kind == "chunked_attention" || kind == "local";
}

bool is_global_kind(const std::string& kind) {
  return kind == "full_attention" || kind == "attention" || kind == "global";
}

/// A pattern of local (true) and global layers, to be repeated.
std::vector<bool> local_layer_pattern(const Config& config, int layer_count) {
  std::vector<bool> local;
  for (const std::string& kind : config.texts({"layer_types", "attention_layers"})) {
    local.push_back(is_local_kind(kind));
  }
  if (!local.empty()) return local;

  const Spellings period_key = {"sliding_window_pattern", "_sliding_window_pattern"};
  if (config.is_text(period_key)) {
    for (const char letter : config.text(period_key)) local.push_back(letter == 'l');
    if (local.empty()) config.fail("'sliding_window_pattern' is empty");
  } else if (const std::optional<int> period = config.count(period_key, 1, kMaxLayers)) {
    local.assign(*period, true);
    local.back() = false;
  } else {
    const int global_layers = config.count({"max_window_layers"}, 0).value_or(0);
    for (int layer = 0; layer < layer_count; ++layer) local.push_back(layer >= global_layers);
  }
  return local;
}

/// A pattern of windows, to be repeated.
std::vector<int> window_pattern(const Config& config, Model& model) {
  const Spellings window_key = {"sliding_window", "sliding_window_size", "window_size",
                                "attention_window_size", "attn_config.sliding_window_size"};
  if (!config.flag({"use_sliding_window"}).value_or(true)) return {};
  if (config.is_list(window_key)) return config.counts(window_key);

  int window = std::max(0, config.count(window_key, -1, kMaxTokens).value_or(0));
  const int chunk = config.count({"attention_chunk_size"}, 0, kMaxTokens).value_or(0);
  if (window == 0 && chunk > 0) {
    window = (chunk + 1) / 2;
    model.approximations.push_back(
        fmt::format("Attention within chunks of {} tokens is costed as a window of {}, which sees "
                    "as many keys on average.",
                    chunk, window));
  }
  std::vector<int> windows;
  for (const bool local : local_layer_pattern(config, model.layer_count())) {
    windows.push_back(local ? window : 0);
  }
  return windows;
}

bool mixes_in_other_layers(const Config& config) {
  const std::vector<std::string> kinds = config.texts({"layer_types", "layers_block_type"});
  const auto is_other = [](const std::string& kind) {
    return !is_local_kind(kind) && !is_global_kind(kind);
  };
  return std::any_of(kinds.begin(), kinds.end(), is_other) ||
         config.has({"attn_layer_period", "attn_layer_indices", "hybrid_override_pattern",
                     "full_attention_interval", "attn_type_list", "block_types"});
}

void mark_expert_layers(const Config& config, Model& model) {
  const int first = config.count({"first_k_dense_replace", "expert_layer_offset"}, 0).value_or(0);
  const int step = config.count({"decoder_sparse_step", "interleave_moe_layer_step"}).value_or(1);
  const int period = config.count({"expert_layer_period"}).value_or(1);
  const std::vector<int> dense_layers = config.counts({"mlp_only_layers"});
  std::vector<int> pattern;
  if (config.is_list({"moe_layer_freq"})) {
    pattern = config.counts({"moe_layer_freq"});
  } else {
    pattern.assign(config.count({"moe_layer_freq"}, 1, kMaxLayers).value_or(1), 0);
    pattern.front() = 1;
  }
  for (int layer = first; layer < model.layer_count(); layer += period) {
    model.layers[layer].has_experts =
        (layer + 1) % step == 0 && (pattern.empty() || repeating_at(pattern, layer) != 0) &&
        std::find(dense_layers.begin(), dense_layers.end(), layer) == dense_layers.end();
  }
}

}  // namespace

void read_windows(const Config& config, Model& model) {
  const std::vector<int> windows = window_pattern(config, model);
  for (int layer = 0; layer < model.layer_count() && !windows.empty(); ++layer) {
    model.layers[layer].window = repeating_at(windows, layer);
  }
  if (mixes_in_other_layers(config)) {
    model.approximations.emplace_back(
        "Some layers are not softmax attention (state-space, linear or convolutional); they are "
        "costed as if they were, which overstates them.");
  }
}

void read_experts(const Config& config, Model& model) {
  const Spellings count_key = {"num_local_experts", "n_routed_experts", "num_experts",
                               "moe_num_experts", "ffn_config.moe_num_experts"};
  const int count = config.count(count_key, 0, Config::kMostExperts).value_or(0);
  if (count < 2) return;

  Experts& experts = model.experts;
  experts.count = count;
  experts.active = config.required_count(
      {"num_experts_per_tok", "experts_per_token", "num_experts_per_token", "num_selected_experts",
       "moe_top_k", "moe_topk", "moe_k", "ffn_config.moe_top_k"},
      count);
  experts.width =
      config.count({"moe_intermediate_size", "intermediate_size"}).value_or(model.mlp_width);
  const int shared =
      config
          .count({"n_shared_experts", "num_shared_experts", "moe_num_shared_experts"}, 0,
                 Config::kLargestCount / experts.width)
          .value_or(0);
  experts.shared_width =
      config.count({"shared_expert_intermediate_size", "shared_intermediate_size"}, 0)
          .value_or(shared * experts.width);
  mark_expert_layers(config, model);
  model.approximations.emplace_back(
      "Experts get equal shares of the tokens and are sharded like other weights: there is no "
      "expert parallelism, and none of its all-to-all traffic.");
}

}  // namespace attn2d
