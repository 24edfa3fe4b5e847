#include "attn2d/models/hf_config.hpp"

#include <fmt/core.h>

#include <cmath>

#include "attn2d/models/layer_pattern.hpp"
#include "attn2d/schedule/workload.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

int read_kv_heads(const Config& config, int heads) {
  const std::optional<int> stated =
      config.count({"num_key_value_heads", "num_kv_heads", "n_head_kv", "n_kv_heads",
                    "num_query_groups", "attn_config.kv_n_heads"},
                   1, kMaxHeads);
  // Falcon states a number of kv heads even where multi_query overrules it.
  if (config.flag({"new_decoder_architecture"}).value_or(false)) return stated.value_or(heads);
  if (config.flag({"multi_query"}).value_or(false)) return 1;
  if (config.text({"attn_config.attn_type"}) == "multiquery_attention") return 1;
  if (config.flag({"multi_query_attention"}).value_or(false)) {
    return config.count({"multi_query_group_num"}, 1, kMaxHeads).value_or(1);
  }
  return stated.value_or(heads);
}

void read_latent_heads(const Config& config, Model& model) {
  LatentAttention latent;
  latent.kv_rank = config.required_count({"kv_lora_rank"});
  latent.query_rank = config.count({"q_lora_rank"}, 0).value_or(0);
  latent.rotary_dim = config.count({"qk_rope_head_dim"}, 0, kMaxHeadDim).value_or(0);
  model.latent = latent;
  model.kv_heads = model.heads;
  model.head_dim = config.required_count({"qk_nope_head_dim"}, kMaxHeadDim) + latent.rotary_dim;
  model.approximations.emplace_back(
      "Latent attention is expanded to a key and a value for each head before anything is sent, "
      "as in training; sending the latent vectors instead is not modelled.");
}

void read_plain_heads(const Config& config, Model& model) {
  model.kv_heads = read_kv_heads(config, model.heads);
  if (model.heads % model.kv_heads != 0) {
    config.fail(fmt::format("its {} heads are not a multiple of its {} kv heads", model.heads,
                            model.kv_heads));
  }
  const std::optional<int> head_dim = config.count(
      {"head_dim", "kv_channels", "d_kv", "d_head", "attention_head_dim"}, 1, kMaxHeadDim);
  if (!head_dim && model.hidden % model.heads != 0) {
    config.fail(fmt::format("the hidden size {} is not a multiple of the {} heads; add 'head_dim'",
                            model.hidden, model.heads));
  }
  model.head_dim = head_dim.value_or(model.hidden / model.heads);
}

int read_mlp_width(const Config& config, Model& model) {
  const std::optional<int> width = config.count(
      {"intermediate_size_mlp", "intermediate_size", "ffn_hidden_size", "ffn_dim", "n_inner",
       "d_ff", "decoder_ffn_dim", "inner_hidden_size", "hidden_dim", "ffn_config.ffn_hidden_size"});
  if (width) return config.flag({"attn2d_mlp_width_doubled"}) ? (*width + 1) / 2 : *width;
  const std::optional<double> ratio = config.ratio({"expansion_ratio", "mlp_ratio"});
  if (!ratio) {
    model.approximations.emplace_back(
        "The file gives no 'intermediate_size'; the MLP is taken as 4 times the hidden size.");
  }
  return static_cast<int>(std::ceil(ratio.value_or(4) * model.hidden));
}

bool read_gating(const Config& config, Model& model) {
  // The first ChatGLM shares its successors' model_type, but not their gate.
  if (config.has({"inner_hidden_size"})) return false;
  if (const std::optional<bool> gated = config.flag({"attn2d_gated_mlp", "is_gated_act"})) {
    return *gated;
  }
  const std::string activation =
      config.text({"feed_forward_proj", "hidden_act", "hidden_activation", "activation_function",
                   "activation"});
  if (activation == "silu" || activation == "swish" || activation.ends_with("glu") ||
      activation.starts_with("gated")) {
    return true;
  }
  // ReLU, GELU and their many variants.
  if (activation.find("elu") != std::string::npos) return false;
  const bool gated = !config.has({"expansion_ratio"}) && model.mlp_width != 4 * model.hidden;
  if (!activation.empty()) {
    model.approximations.push_back(
        fmt::format("The activation {} is unknown; by its width, the MLP is taken as {}.",
                    quote(activation), gated ? "gated" : "not gated"));
  }
  return gated;
}

int read_layer_count(const Config& config) {
  return config.required_count({"num_hidden_layers", "num_decoder_layers", "decoder_layers",
                                "n_layer", "n_layers", "num_layers"},
                               kMaxLayers);
}

void note_what_is_left_out(const Config& config, Model& model) {
  const auto note_if = [&](bool applies, const char* sentence) {
    if (applies) model.approximations.emplace_back(sentence);
  };
  note_if(model.vocabulary == 0,
          "The file gives no 'vocab_size'; the embedding and the logits are left out.");
  note_if(config.is_nested() || config.has({"vision_config", "audio_config"}),
          "Only the language model is costed, without image or audio encoders.");
  note_if(config.flag({"is_encoder_decoder"}).value_or(false),
          "Only the decoder is costed, without the encoder and cross-attention.");
  note_if(config.has({"attn2d_encoder"}),
          "This is an encoder, whose attention is not causal: use --mask full.");
  note_if(config.has({"local_attention"}), "Its local attention is costed as global attention.");
  note_if(config.has({"index_topk", "blocksparse_block_size"}),
          "Its sparse attention is costed as dense attention, which overstates it.");
  note_if(config.count({"num_nextn_predict_layers"}, 0).value_or(0) > 0,
          "Its multi-token prediction layers are left out.");
  note_if(config.has({"quantization_config"}),
          "Its quantisation is ignored: weights have the type of --dtype.");
}

}  // namespace

Model parse_hf_config(std::string_view text, const std::string& name) {
  const Config config(text, name);
  Model model;
  model.name = name;
  model.heads = config.required_count({"num_attention_heads", "n_head", "n_heads", "num_heads",
                                       "decoder_attention_heads", "attention_heads"},
                                      kMaxHeads);
  model.hidden = config.required_count({"hidden_size", "n_embd", "n_embed", "d_model", "dim"},
                                       Config::kLargestHidden);
  model.layers.resize(read_layer_count(config));
  if (config.has({"kv_lora_rank"})) {
    read_latent_heads(config, model);
  } else {
    read_plain_heads(config, model);
  }
  model.v_head_dim = config.count({"v_head_dim"}, 1, kMaxHeadDim).value_or(model.head_dim);
  model.mlp_width = read_mlp_width(config, model);
  model.gated_mlp = read_gating(config, model);
  model.vocabulary = config.count({"padded_vocab_size", "vocab_size"}).value_or(0);
  model.tied_embeddings = config.flag({"tie_word_embeddings"}).value_or(true);
  read_windows(config, model);
  read_experts(config, model);
  note_what_is_left_out(config, model);
  return model;
}

}  // namespace attn2d
