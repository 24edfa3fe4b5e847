#pragma once

namespace attn2d {

// What a config.json of each model_type means by the keys that it leaves out: the defaults of
// Hugging Face Transformers. Keys that start with "attn2d_" stand for what a family fixes in its
// code:
//   gated_mlp          whatever the activation's name suggests
//   mlp_width_doubled  intermediate_size counts the gate's and the value's columns together
//   encoder            attention is not causal
inline constexpr const char* kFamilyDefaults = R"({
  "llama": {"hidden_size": 4096, "num_hidden_layers": 32, "num_attention_heads": 32,
            "intermediate_size": 11008, "vocab_size": 32000, "hidden_act": "silu",
            "tie_word_embeddings": false},
  "mistral": {"hidden_size": 4096, "num_hidden_layers": 32, "num_attention_heads": 32,
              "num_key_value_heads": 8, "intermediate_size": 14336, "vocab_size": 32000,
              "sliding_window": 4096, "hidden_act": "silu", "tie_word_embeddings": false},
  "llama4_text": {"attention_chunk_size": 8192, "sliding_window_pattern": 4, "n_shared_experts": 1,
                  "tie_word_embeddings": false},
  "gemma": {"head_dim": 256, "vocab_size": 256000, "attn2d_gated_mlp": true},
  "gemma2": {"head_dim": 256, "vocab_size": 256000, "sliding_window": 4096,
             "sliding_window_pattern": 2, "attn2d_gated_mlp": true},
  "gemma3_text": {"num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256,
                  "vocab_size": 262208, "sliding_window": 4096, "sliding_window_pattern": 6,
                  "attn2d_gated_mlp": true},
  "gemma3n_text": {"attn2d_gated_mlp": true},
  "cohere2": {"sliding_window_pattern": 4},
  "gpt_oss": {"sliding_window_pattern": 2},
  "qwen": {"attn2d_gated_mlp": true, "attn2d_mlp_width_doubled": true},
  "qwen2": {"use_sliding_window": false, "max_window_layers": 28, "tie_word_embeddings": false},
  "qwen2_moe": {"use_sliding_window": false, "tie_word_embeddings": false},
  "qwen3": {"head_dim": 128, "use_sliding_window": false, "tie_word_embeddings": false},
  "qwen3_moe": {"use_sliding_window": false, "tie_word_embeddings": false},
  "dbrx": {"attn2d_gated_mlp": true},
  "chatglm": {"attn2d_gated_mlp": true},
  "falcon": {"multi_query": true, "expansion_ratio": 4},
  "refinedweb": {"expansion_ratio": 4},
  "refinedwebmodel": {"expansion_ratio": 4},
  "gpt_bigcode": {"multi_query": true, "expansion_ratio": 4},
  "gpt2": {"expansion_ratio": 4},
  "gpt_neo": {"expansion_ratio": 4},
  "gptj": {"expansion_ratio": 4, "tie_word_embeddings": false},
  "codegen": {"expansion_ratio": 4, "tie_word_embeddings": false},
  "bloom": {"expansion_ratio": 4},
  "mpt": {"expansion_ratio": 4},
  "bert": {"attn2d_encoder": true},
  "roberta": {"attn2d_encoder": true},
  "xlm-roberta": {"attn2d_encoder": true},
  "distilbert": {"attn2d_encoder": true},
  "modernbert": {"attn2d_encoder": true, "attn2d_gated_mlp": true}
})";

}  // namespace attn2d
