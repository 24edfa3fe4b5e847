#include "attn2d/models/hf_config.hpp"

#include <gmock/gmock.h>

#include "attn2d/models/weights.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

/// Four small layers, and then `keys`.
Model small_model(const std::string& keys) {
  return parse_hf_config(R"({"hidden_size": 64, "num_attention_heads": 4, "num_hidden_layers": 4,
      "intermediate_size": 96, "vocab_size": 100, )" +
                             keys + "}",
                         "test.json");
}

std::vector<std::int64_t> windows_of(const std::string& keys) {
  std::vector<std::int64_t> windows;
  for (const Layer& layer : small_model(keys).layers) windows.push_back(layer.window);
  return windows;
}

std::vector<bool> expert_layers_of(const std::string& keys) {
  std::vector<bool> marks;
  for (const Layer& layer :
       small_model(R"("num_experts": 8, "num_experts_per_tok": 2, )" + keys).layers) {
    marks.push_back(layer.has_experts);
  }
  return marks;
}

struct Family {
  const char* name;
  double published_parameters;
  int kv_heads;
  int head_dim;
  const char* config;
};

constexpr Family kFamilies[] = {
    {"GPT-2 XL", 1.558e9, 25, 64, R"({"model_type": "gpt2", "n_embd": 1600, "n_head": 25,
      "n_layer": 48, "n_inner": null, "activation_function": "gelu_new", "vocab_size": 50257})"},
    {"GPT-J", 6.05e9, 16, 256, R"({"model_type": "gptj", "n_embd": 4096, "n_head": 16,
      "n_layer": 28, "vocab_size": 50400})"},
    {"StarCoder", 15.5e9, 1, 128, R"({"model_type": "gpt_bigcode", "n_embd": 6144, "n_head": 48,
      "n_layer": 40, "n_inner": 24576, "vocab_size": 49152})"},
    {"Falcon 7B", 6.92e9, 1, 64, R"({"model_type": "falcon", "hidden_size": 4544,
      "num_attention_heads": 71, "num_kv_heads": 71, "multi_query": true, "num_hidden_layers": 32,
      "new_decoder_architecture": false, "vocab_size": 65024})"},
    {"Falcon 40B", 41.3e9, 8, 64, R"({"model_type": "falcon", "hidden_size": 8192,
      "num_attention_heads": 128, "num_kv_heads": 8, "multi_query": true, "num_hidden_layers": 60,
      "new_decoder_architecture": true, "vocab_size": 65024})"},
    {"MPT 7B", 6.65e9, 32, 128, R"({"model_type": "mpt", "d_model": 4096, "n_heads": 32,
      "n_layers": 32, "expansion_ratio": 4, "vocab_size": 50432,
      "attn_config": {"attn_type": "multihead_attention", "sliding_window_size": -1}})"},
    {"BLOOM", 176.2e9, 112, 128, R"({"model_type": "bloom", "n_embed": 14336,
      "num_attention_heads": 112, "n_layer": 70, "vocab_size": 250880})"},
    {"ChatGLM3", 6.24e9, 2, 128, R"({"model_type": "chatglm", "hidden_size": 4096,
      "num_attention_heads": 32, "num_layers": 28, "kv_channels": 128, "ffn_hidden_size": 13696,
      "multi_query_attention": true, "multi_query_group_num": 2, "padded_vocab_size": 65024,
      "tie_word_embeddings": false})"},
    {"OPT 30B", 30.0e9, 56, 128, R"({"model_type": "opt", "hidden_size": 7168, "ffn_dim": 28672,
      "num_attention_heads": 56, "num_hidden_layers": 48, "activation_function": "relu",
      "vocab_size": 50272})"},
    {"Qwen 7B", 7.72e9, 32, 128, R"({"model_type": "qwen", "hidden_size": 4096,
      "num_attention_heads": 32, "num_hidden_layers": 32, "intermediate_size": 22016,
      "vocab_size": 151936, "tie_word_embeddings": false})"},
    {"Gemma 7B", 8.54e9, 16, 256, R"({"model_type": "gemma", "hidden_size": 3072,
      "num_attention_heads": 16, "num_hidden_layers": 28, "intermediate_size": 24576,
      "hidden_act": "gelu"})"},
    {"DBRX", 131.6e9, 8, 128, R"({"model_type": "dbrx", "d_model": 6144, "n_heads": 48,
      "n_layers": 40, "attn_config": {"kv_n_heads": 8}, "vocab_size": 100352,
      "ffn_config": {"ffn_hidden_size": 10752, "moe_num_experts": 16, "moe_top_k": 4},
      "tie_word_embeddings": false})"},
    {"DeepSeek-V2-Lite", 15.7e9, 16, 192, R"({"hidden_size": 2048, "num_attention_heads": 16,
      "num_hidden_layers": 27, "kv_lora_rank": 512, "q_lora_rank": null, "qk_nope_head_dim": 128,
      "qk_rope_head_dim": 64, "v_head_dim": 128, "head_dim": 64, "intermediate_size": 10944,
      "moe_intermediate_size": 1408, "n_routed_experts": 64, "n_shared_experts": 2,
      "num_experts_per_tok": 6, "first_k_dense_replace": 1, "hidden_act": "silu",
      "vocab_size": 102400, "tie_word_embeddings": false})"},
    {"Llama 4 Maverick", 400e9, 8, 128, R"({"text_config": {"model_type": "llama4_text",
      "hidden_size": 5120, "num_attention_heads": 40, "num_key_value_heads": 8,
      "num_hidden_layers": 48, "intermediate_size": 8192, "intermediate_size_mlp": 16384,
      "num_local_experts": 128, "num_experts_per_tok": 1, "interleave_moe_layer_step": 2,
      "hidden_act": "silu", "vocab_size": 202048}})"},
    {"LLaVA's Llama", 6.74e9, 32, 128, R"({"vision_config": {"hidden_size": 1024},
      "text_config": {"model_type": "llama", "vocab_size": 32064}})"},
};

TEST(HfConfig, EveryFamilysSpellingGivesItsPublishedSize) {
  for (const Family& family : kFamilies) {
    const Model model = parse_hf_config(family.config, family.name);
    EXPECT_NEAR(count_parameters(model) / family.published_parameters, 1, 0.006) << family.name;
    EXPECT_EQ(model.kv_heads, family.kv_heads) << family.name;
    EXPECT_EQ(model.head_dim, family.head_dim) << family.name;
  }
}

TEST(HfConfig, T5IsItsDecoderAndSaysSo) {
  const Model model = parse_hf_config(R"({"d_model": 1024, "d_kv": 128, "num_heads": 128,
      "d_ff": 65536, "num_layers": 24, "num_decoder_layers": 12, "feed_forward_proj": "gated-gelu",
      "is_encoder_decoder": true})",
                                      "t5");
  EXPECT_EQ(model.head_dim, 128);
  EXPECT_EQ(model.layer_count(), 12);
  EXPECT_TRUE(model.gated_mlp);
  EXPECT_THAT(model.approximations, Contains(HasSubstr("Only the decoder")));
}

TEST(HfConfig, WindowsGoToTheRightLayers) {
  EXPECT_THAT(windows_of(R"("sliding_window": 9)"), ElementsAre(9, 9, 9, 9));
  EXPECT_THAT(
      windows_of(R"("model_type": "mistral", "num_key_value_heads": 2, "sliding_window": null)"),
      ElementsAre(0, 0, 0, 0));
  EXPECT_THAT(windows_of(R"("sliding_window": 9, "use_sliding_window": false)"),
              ElementsAre(0, 0, 0, 0));
  EXPECT_THAT(
      windows_of(R"("sliding_window": 9, "use_sliding_window": true, "max_window_layers": 3)"),
      ElementsAre(0, 0, 0, 9));
  EXPECT_THAT(windows_of(R"("sliding_window": 9, "model_type": "gemma2")"),
              ElementsAre(9, 0, 9, 0));
  EXPECT_THAT(windows_of(R"("sliding_window": 9, "sliding_window_pattern": "LLLG")"),
              ElementsAre(9, 9, 9, 0));
  EXPECT_THAT(windows_of(R"("sliding_window": [null, 5])"), ElementsAre(0, 5, 0, 5));
  EXPECT_THAT(windows_of(R"("window_size": 7, "attention_layers": ["global", "local"])"),
              ElementsAre(0, 7, 0, 7));
  EXPECT_THAT(windows_of(R"("sliding_window": 9, "model_type": "gemma2",
      "layer_types": ["full_attention", "sliding_attention"])"),
              ElementsAre(0, 9, 0, 9));
}

TEST(HfConfig, ExpertsGoToTheRightLayers) {
  EXPECT_THAT(expert_layers_of(R"("first_k_dense_replace": 1)"), ElementsAre(0, 1, 1, 1));
  EXPECT_THAT(expert_layers_of(R"("decoder_sparse_step": 2)"), ElementsAre(0, 1, 0, 1));
  EXPECT_THAT(expert_layers_of(R"("moe_layer_freq": 2)"), ElementsAre(1, 0, 1, 0));
  EXPECT_THAT(expert_layers_of(R"("mlp_only_layers": [0, 3])"), ElementsAre(0, 1, 1, 0));
  EXPECT_THAT(expert_layers_of(R"("expert_layer_offset": 1, "expert_layer_period": 2)"),
              ElementsAre(0, 1, 0, 1));
}

TEST(HfConfig, ApproximationsAreFlagged) {
  EXPECT_TRUE(small_model(R"("hidden_act": "silu")").approximations.empty());
  EXPECT_TRUE(small_model(R"("hidden_act": " SiLU ")").approximations.empty());
  const std::pair<const char*, const char*> cases[] = {
      {R"("hidden_act": "sliu")", "activation 'sliu' is unknown"},
      {R"("layer_types": ["linear_attention", "full_attention"])", "not softmax attention"},
      {R"("attention_chunk_size": 16)", "costed as a window of 8"},
      {R"("num_experts": 4, "moe_top_k": 1)", "no expert parallelism"},
      {R"("kv_lora_rank": 8, "qk_nope_head_dim": 8)", "Latent attention"},
      {R"("index_topk": 2048)", "sparse attention"},
      {R"("model_type": "bert")", "--mask full"}};
  for (const auto& [keys, sentence] : cases) {
    EXPECT_THAT(small_model(keys).approximations, Contains(HasSubstr(sentence)));
  }
}

TEST(HfConfig, PythonsInfinityIsAnErrorOnlyWhereItMatters) {
  EXPECT_EQ(small_model(R"("note": "a \" NaN", "limits": [NaN, -Infinity, Infinity])").hidden, 64);
  EXPECT_THROW(small_model(R"("head_dim": Infinity)"), InputError);
}

TEST(HfConfig, BadValuesAreNamed) {
  const std::pair<std::string, const char*> cases[] = {
      {R"("num_key_value_heads": 3)", "4 heads are not a multiple of its 3 kv heads"},
      {R"("num_key_value_heads": [1, 2])", "'num_key_value_heads' must be the same for all layers"},
      {R"("head_dim": "128")", "'head_dim' must be a whole number from 1 to 4096, but is \"128\""},
      {R"("head_dim": 12.5)", "'head_dim' must be a whole number"},
      {R"("head_dim": 1e999)", "too large"},
      {R"("sliding_window": -7)", "'sliding_window' must be"},
      {R"("tie_word_embeddings": "no")", "must be true or false"},
      {R"("num_experts": 4)", "'num_experts_per_tok' is missing"},
      {R"("head_dim": )", "test.json is not valid JSON: parse error at line 2"},
      {R"("x": )" + std::string(100, '['), "nest"}};
  for (const auto& bad : cases) {
    EXPECT_THAT([&] { small_model(bad.first); }, ThrowsMessage<InputError>(HasSubstr(bad.second)));
  }
  EXPECT_THAT([] { parse_hf_config(R"({"model_type": "mamba", "hidden_size": 768})", "m"); },
              ThrowsMessage<InputError>(HasSubstr("'num_attention_heads' is missing")));
  EXPECT_THAT([] { parse_hf_config("[1]", "m"); },
              ThrowsMessage<InputError>(HasSubstr("one JSON object")));
}

}  // namespace
}  // namespace attn2d
