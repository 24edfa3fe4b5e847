#include "attn2d/models/hf_config.hpp"

#include <gmock/gmock.h>

#include "attn2d/models/weights.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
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
  for (const Layer& layer : small_model(keys).layers) windows.push_back(layer.attention->window);
  return windows;
}

std::vector<bool> expert_layers_of(const std::string& keys) {
  std::vector<bool> marks;
  for (const Layer& layer :
       small_model(R"("num_experts": 8, "num_experts_per_tok": 2, )" + keys).layers) {
    marks.push_back(layer.mlp.experts.count > 0);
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
    {"Kimi K2", 1026e9, 64, 192, R"({"model_type": "kimi_k2", "num_attention_heads": 64,
      "n_routed_experts": 384, "first_k_dense_replace": 1, "vocab_size": 163840})"},
    // Counted by diffusers 0.43 on the meta device.
    {"Wan 14B", 14.288e9, 40, 128, R"({"_class_name": "WanTransformer3DModel", "num_layers": 40,
      "num_attention_heads": 40, "attention_head_dim": 128, "ffn_dim": 13824, "text_dim": 4096})"},
    {"LTX-Video", 1.9234e9, 32, 64, R"({"_class_name": "LTXVideoTransformer3DModel",
      "num_layers": 28, "num_attention_heads": 32, "attention_head_dim": 64,
      "caption_channels": 4096})"},
    {"PixArt", 0.6053e9, 16, 72, R"({"_class_name": "PixArtTransformer2DModel", "num_layers": 28,
      "num_attention_heads": 16, "attention_head_dim": 72})"},
    {"HunyuanVideo", 12.821e9, 24, 128, R"({"_class_name": "HunyuanVideoTransformer3DModel",
      "num_layers": 20, "num_single_layers": 40, "num_refiner_layers": 2, "mlp_ratio": 4.0,
      "num_attention_heads": 24, "attention_head_dim": 128, "text_embed_dim": 4096})"},
    {"HunyuanVideo 1.5", 8.3266e9, 16, 128, R"({"_class_name": "HunyuanVideo15Transformer3DModel",
      "num_layers": 54, "num_refiner_layers": 2, "num_attention_heads": 16,
      "attention_head_dim": 128, "text_embed_dim": 3584})"},
    {"FLUX.1", 11.891e9, 24, 128, R"({"_class_name": "FluxTransformer2DModel", "num_layers": 19,
      "num_attention_heads": 24, "attention_head_dim": 128, "joint_attention_dim": 4096})"},
    {"FLUX.2", 32.223e9, 48, 128, R"({"_class_name": "Flux2Transformer2DModel", "num_layers": 8,
      "num_attention_heads": 48, "attention_head_dim": 128, "joint_attention_dim": 15360})"},
    {"Qwen-Image", 20.430e9, 24, 128, R"({"_class_name": "QwenImageTransformer2DModel",
      "num_layers": 60, "num_attention_heads": 24, "attention_head_dim": 128,
      "joint_attention_dim": 3584})"},
    {"SD3", 0.8562e9, 18, 64, R"({"_class_name": "SD3Transformer2DModel", "num_layers": 18,
      "num_attention_heads": 18, "attention_head_dim": 64, "joint_attention_dim": 4096})"},
    {"CogVideoX", 1.6938e9, 30, 64, R"({"_class_name": "CogVideoXTransformer3DModel",
      "num_layers": 30, "num_attention_heads": 30, "attention_head_dim": 64,
      "time_embed_dim": 512, "text_embed_dim": 4096})"},
    {"Mochi", 10.028e9, 24, 128, R"({"_class_name": "MochiTransformer3DModel", "num_layers": 48,
      "num_attention_heads": 24, "attention_head_dim": 128, "pooled_projection_dim": 1536,
      "text_embed_dim": 4096})"},
    {"Cosmos", 7.2362e9, 32, 128, R"({"_class_name": "CosmosTransformer3DModel", "num_layers": 28,
      "num_attention_heads": 32, "attention_head_dim": 128, "text_embed_dim": 1024,
      "adaln_lora_dim": 256})"},
    {"LLaVA's Llama", 6.74e9, 32, 128, R"({"vision_config": {"hidden_size": 1024},
      "text_config": {"model_type": "llama", "vocab_size": 32064}})"},
};

TEST(HfConfig, EveryFamilysSpellingGivesItsPublishedSize) {
  for (const Family& family : kFamilies) {
    const Model model = parse_hf_config(family.config, family.name);
    EXPECT_NEAR(count_parameters(model) / family.published_parameters, 1, 0.006) << family.name;
    EXPECT_EQ(model.shape.kv_heads, family.kv_heads) << family.name;
    EXPECT_EQ(model.shape.head_dim, family.head_dim) << family.name;
  }
}

TEST(HfConfig, T5IsItsDecoderAndSaysSo) {
  const Model model = parse_hf_config(R"({"d_model": 1024, "d_kv": 128, "num_heads": 128,
      "d_ff": 65536, "num_layers": 24, "num_decoder_layers": 12, "feed_forward_proj": "gated-gelu",
      "is_encoder_decoder": true})",
                                      "t5");
  EXPECT_EQ(model.shape.head_dim, 128);
  EXPECT_EQ(model.layer_count(), 12);
  EXPECT_TRUE(model.layers[0].mlp.gated);
  EXPECT_THAT(model.warnings, Contains(HasSubstr("Only the decoder")));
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

/// For each layer: A for attention, L for a recurrent layer, and M for an MLP or E for experts.
std::string blocks_of(const std::string& keys) {
  std::string blocks;
  for (const Layer& layer : small_model(keys).layers) {
    if (!blocks.empty()) blocks += ' ';
    if (layer.attention) blocks += 'A';
    if (layer.linear_mixer) blocks += 'L';
    if (!layer.mlp.empty()) blocks += layer.mlp.experts.count > 0 ? 'E' : 'M';
  }
  return blocks;
}

TEST(HfConfig, MixersGoToTheRightLayers) {
  const std::pair<const char*, const char*> cases[] = {
      {R"("hybrid_override_pattern": "M-*E", "num_experts": 2, "moe_k": 1)", "L M A E"},
      {R"("layers_block_type": ["mamba", "attention"])", "LM AM LM AM"},
      {R"("attn_layer_indices": [0, 3])", "AM LM LM AM"},
      {R"("attn_layer_period": 3, "attn_layer_offset": 1)", "LM AM LM LM"},
      {R"("full_attention_interval": 2)", "LM AM LM AM"},
      {R"("attn_type_list": [0, 0, 1, 0])", "LM LM AM LM"},
      {R"("linear_attn_config": {"full_attn_layers": [1, 4]})", "AM LM LM AM"},
      {R"("model_type": "falcon_h1", "num_key_value_heads": 2)", "ALM ALM ALM ALM"},
      {R"("block_configs": [{"attention": {"no_op": true}}, {"ffn": {"no_op": true}}])",
       "M A AM AM"}};
  for (const auto& [keys, blocks] : cases) EXPECT_EQ(blocks_of(keys), blocks) << keys;
}

TEST(HfConfig, LayersHaveTheirOwnSizes) {
  const Model model = small_model(R"("num_key_value_heads": [1, 2], "sliding_window": 9,
      "sliding_window_pattern": 2, "global_head_dim": 32, "swa_num_attention_heads": 8,
      "head_dim": 16, "per_layer_config": {"03": {"intermediate_size": 200}})");
  EXPECT_EQ(model.layers[0].attention->shape, (HeadShape{8, 1, 16, 16}));
  EXPECT_EQ(model.layers[1].attention->shape, (HeadShape{4, 2, 32, 32}));
  EXPECT_EQ(model.layers[2].mlp.width, 96);
  EXPECT_EQ(model.layers[3].mlp.width, 200);
}

TEST(HfConfig, AKeyBesideTheTextSectionHoldsForIt) {
  const auto read = [](const std::string& inside, const std::string& beside) {
    return parse_hf_config(
        R"({"text_config": {"model_type": "gemma2")" + inside + "}, " + beside + "}", "m");
  };
  EXPECT_FALSE(read("", R"("tie_word_embeddings": false)").tied_embeddings);
  EXPECT_EQ(read(R"(, "d_model": 64)", R"("hidden_size": 128)").hidden, 64);
  EXPECT_THAT(read(R"(, "tie_word_embeddings": true)", R"("tie_word_embeddings": false)").warnings,
              ElementsAre(HasSubstr("'tie_word_embeddings' has one value")));
}

TEST(HfConfig, ADiffusionTransformerIsNotCausalAndHasNoVocabulary) {
  const Model model = parse_hf_config(R"({"_class_name": "NewTransformer3DModel", "num_layers": 2,
      "num_attention_heads": 4, "attention_head_dim": 16, "ffn_dim": 100})",
                                      "m");
  EXPECT_FALSE(model.causal);
  EXPECT_EQ(count_parameters(model), 2 * (4 * 64 * 64 + 2 * 64 * 100));
  EXPECT_THAT(model.warnings, ElementsAre(HasSubstr("'NewTransformer3DModel' has not been")));
  EXPECT_FALSE(small_model(R"("model_type": "bert")").causal);
}

TEST(HfConfig, ReadsLatentTopKAndCompressedAttention) {
  const Model top_k = small_model(R"("kv_lora_rank": 32, "qk_nope_head_dim": 8,
      "qk_rope_head_dim": 4, "index_topk": 16, "index_n_heads": 2, "index_head_dim": 8,
      "indexer_types": ["full", "shared"])");
  EXPECT_EQ(top_k.shape.latent, (Latent{32, 4}));
  EXPECT_EQ(top_k.shape.sparsity, (Sparsity{16, 2, 8}));
  EXPECT_EQ(top_k.layers[1].attention->shape.sparsity, (Sparsity{16}));

  const Model compressed = parse_hf_config(
      R"({"model_type": "deepseek_v4", "num_hidden_layers": 3, "compress_ratios": [0, 4, 128]})",
      "v4");
  const std::vector<AttentionKind> kinds = attention_kinds(compressed);
  ASSERT_EQ(kinds.size(), 3);
  EXPECT_EQ(kinds[0].window, 128);
  EXPECT_EQ(kinds[1].shape.sparsity, (Sparsity{512, 64, 128, 4, 128}));
  EXPECT_EQ(kinds[2].shape.sparsity, (Sparsity{0, 0, 0, 128, 128}));
  EXPECT_EQ(compressed.shape, kinds[1].shape);
  EXPECT_THAT(compressed.warnings, IsEmpty());
}

TEST(HfConfig, ApproximationsAreFlagged) {
  EXPECT_THAT(small_model(R"("hidden_act": "silu")").approximations, IsEmpty());
  const std::pair<const char*, const char*> cases[] = {
      {R"("layer_types": ["linear_attention", "full_attention"])", "GEMMs and memory traffic"},
      {R"("attention_chunk_size": 16)", "costed as a window of 8"},
      {R"("num_experts": 4, "moe_top_k": 1)", "routed evenly"},
      {R"("index_topk": 8, "index_n_heads": 2, "index_head_dim": 8)", "gathers all keys"}};
  for (const auto& [keys, sentence] : cases) {
    EXPECT_THAT(small_model(keys).approximations, Contains(HasSubstr(sentence)));
  }
}

TEST(HfConfig, NothingIsGuessedOrPassedOverInSilence) {
  EXPECT_THAT(small_model(R"("hidden_act": " SiLU ", "tie_word_embeddings": true)").warnings,
              IsEmpty());
  EXPECT_THAT(small_model(R"("model_type": "llama", "rms_norm_eps": 1e-5, "attention_dropout": 0.1,
      "n_head": 4, "extra_layers": 0)")
                  .warnings,
              IsEmpty());
  const std::pair<const char*, const char*> cases[] = {
      {R"("model_type": "llama9")", "family 'llama9' has not been checked"},
      {R"("architectures": ["NewForCausalLM"])", "'NewForCausalLM' has not been checked"},
      {R"("rms_norm_eps": 1e-5)", "no 'model_type'"},
      {R"("model_type": "llama", "num_memory_layers": 2)", "cost: 'num_memory_layers'."},
      {R"("model_type": "llama", "moe_intermediate_size": 8)", "'moe_intermediate_size'"},
      {R"("model_type": "llama", "ffn_dim": 7)", "'ffn_dim'"},
      {R"("model_type": "llama", "extra": {"lora_rank": 7})", "'extra.lora_rank'"},
      {R"("model_type": "llama", "block_configs": [{"rank": 7}])", "'rank'"},
      {R"("hidden_act": "sliu")", "activation 'sliu' is unknown"},
      {R"("hidden_act": "silu")", "no 'tie_word_embeddings'"},
      {R"("layer_types": ["hyena"])", "kind 'hyena' are unknown"},
      {R"("layer_types": ["mamba"])", "sizes of its 'mamba' layers are unknown"},
      {R"("index_topk": 2048)", "sparse attention"}};
  for (const auto& [keys, sentence] : cases) {
    EXPECT_THAT(small_model(keys).warnings, Contains(HasSubstr(sentence))) << keys;
  }
}

TEST(HfConfig, PythonsInfinityIsAnErrorOnlyWhereItMatters) {
  EXPECT_EQ(small_model(R"("note": "a \" NaN", "limits": [NaN, -Infinity, Infinity])").hidden, 64);
  EXPECT_THROW(small_model(R"("head_dim": Infinity)"), InputError);
}

TEST(HfConfig, BadValuesAreNamed) {
  const std::pair<std::string, const char*> cases[] = {
      {R"("num_key_value_heads": 3)", "4 heads are not a multiple of its 3 kv heads"},
      {R"("num_key_value_heads": [1, true])", "'num_key_value_heads' must be a whole number"},
      {R"("use_sliding_window": "false")", "'use_sliding_window' must be a number, true or false"},
      {R"("block_configs": [3])", "'block_configs' must be objects in a list"},
      {R"("attn_layer_indices": ["1"])", "'attn_layer_indices' must be a list of whole numbers"},
      {R"("hybrid_override_pattern": ")" + std::string(5000, 'M') + '"', "at most 4096 long"},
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
  EXPECT_THAT([] { parse_hf_config(R"({"n_layer": 2, "hidden_size": 768})", "m"); },
              ThrowsMessage<InputError>(HasSubstr("'num_attention_heads' is missing")));
  EXPECT_THAT([] { parse_hf_config("[1]", "m"); },
              ThrowsMessage<InputError>(HasSubstr("one JSON object")));
}

}  // namespace
}  // namespace attn2d
