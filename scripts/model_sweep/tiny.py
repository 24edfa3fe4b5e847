"""A tiny instance of any family of transformers, with a layer of each of its kinds."""

import dataclasses
import re
from typing import Any

import torch
import transformers
from torch import nn

VOCABULARY = 96
IMAGE_TOKEN, VIDEO_TOKEN = 3, 4
MOST_PARAMETERS = 20_000_000
# A pattern of a configuration's keys, and their value. The first that matches counts.
SIZES: dict[str, Any] = {
    r".*(dropout|pdrop|layerdrop|jitter|drop_path).*": 0.0,
    r"is_decoder": True,
    r".*vocab(_size.*)?": VOCABULARY,
    r"hidden_size|n_embd|d_model|emb_dim|(in|out)put_embedding_size|embedding_(size|dim)": 32,
    r"word_embed_proj_dim|lru_width|(mm_)?embed_dim|(out|mm|pooler|text)_hidden_size": 32,
    r"projection_(dim|hidden_size)|(vision|projector)_output_dim": 32,
    r"adapter_(in|out)(_dim|put_size)": 32,
    r".*(intermediate_size|ffn_dim|ffn_hidden_size).*|n_inner|d_inner|dff|d_ff|dim_ff": 32,
    r"(num|n)_(key_value|kv)_heads|.*_key_value_heads|kv_n_heads|num_query_groups": 2,
    r"mamba_(n_heads|num_heads)|n_mamba_heads": 8,
    r"index_n_heads": 24,  # with few, top-k scores would tie at 0
    r"linear_num_key_heads|mamba_n_groups|n_groups|mamba_ngroups": 2,
    r".*attention_heads|n_heads?|num_heads|.*_(num|n)_(value_)?heads": 4,
    r"qk_head_dim": 16,
    r".*head_?dim|mamba_d_head|kv_channels|d_head|d_kv|.*(state_size|d_state)|head_size": 8,
    r".*lora_rank|hidden_size_per_layer_input|laurel_rank|time_step_rank|mamba_dt_rank": 8,
    r"rotary_dim|linear_conv_kernel_dim": 4,
    r"mamba_d_ssm": 64,
    r"image_size": 16,
    r"patch_size|mm_tokens_per_image": 4,
    r"image_token_(id|index)": IMAGE_TOKEN,
    r"video_token_(id|index)": VIDEO_TOKEN,
    r"indexer_kv_heads": 1,
    r"indexer_budget": 8,
    r"indexer_compress_ratio|floor_scale": 4,
    r"num_(local_|routed_)?experts|n_routed_experts|moe_num_experts": 4,
    r"num_experts_per_tok(en)?|moe_topk|moe_k|moe_top_k|top_k_experts|zero_expert_num": 2,
    r"index_kpool": 2,
    r"n_group|topk_group|num_expert_group|first_k_dense_replace|num_dense_layers": 1,
    r".*(sliding_window|window_size)(_size)?|attention_chunk_size|index_topk": 6,
    r"(mamba_)?chunk_size": 8,
    r"num_nextn_predict_layers|num_mtp_layers|num_kv_shared_layers": 0,
    r"pad_token_id|pad_index": 0,
    r"(bos|decoder_start)_token_id": 1,
    r"eos_token_id": 2,
}
DEPTHS = r"num_hidden_layers|n_layers?|num_layers|(de|en)coder_layers|depth|num_blocks"
# What a family needs besides, by model type.
HYBRID = {"layer_types": ["linear_attention", "full_attention"]}
CONVOLVING = {"layer_types": ["conv", "full_attention"], "full_attn_idxs": [1]}
WINDOWED = {"window_size": 8, "fullatt_block_indexes": [1]}
TILED = {"image_grid_pinpoints": [[16, 16]]}
DEEPSTACK = {"deepstack_visual_indexes": [0, 1]}
GEMMA_4 = {
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_kv_shared_layers": 2,
    "global_head_dim": 16,
}
REPAIRS: dict[str, dict[str, Any]] = {
    "bamba": {"attn_layer_indices": [1]},
    "cohere_compass_text": {
        "rope_parameters": {
            "full_attention": {
                "rope_type": "default",
                "rope_theta": 1e4,
                "mrope_section": [1, 1, 2],
            }
        }
    },
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}},
    "dots1": {"n_shared_experts": 1},
    "dots3_note_text": {"per_layer_config": {}, "head_dim": 16},
    "exaone4_5_vision": WINDOWED,
    "flint": {"mlp_only_layers": [0]},
    "gemma4_text": GEMMA_4,
    "gemma4_unified_text": GEMMA_4,
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "granitemoehybrid": HYBRID,
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "kolibri1_1": {"head_dim": 16, "index_num_heads": 2},
    "lfm2": CONVOLVING,
    "lfm2_moe": CONVOLVING,
    "mamba2": {"num_heads": 8},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local", "local"]},
    "gemma4_unified_vision": {"pooling_kernel_size": 1, "output_proj_dims": 32},
    "gemma4_vision": {"pooling_kernel_size": 2},
    "llama4_vision_model": {"intermediate_size": 128, "projector_input_dim": 32},
    "llava_next": TILED,
    "llava_next_video": TILED,
    "llava_onevision": TILED,
    "qwen2_5_vl_vision": WINDOWED,
    "qwen3_vl_vision": DEEPSTACK,
    "qwen3_vl_moe_vision": DEEPSTACK,
    "vipllava": {"vision_feature_layer": [-2, -1]},
    "xmod": {"default_language": "en_XX"},
    "zamba": {"num_hidden_layers": 3, "layers_block_type": ["linear_attention", *["hybrid"] * 2]},
    "zaya": {"num_experts_per_tok": 1},
}


def _layers_kept(per_layer: list[Any], depth: int) -> list[int]:
    """The first layer of each kind, and at least two."""
    kinds = [repr([values[layer] for values in per_layer]) for layer in range(depth)]
    kept = sorted({kinds.index(kind) for kind in kinds})[:6]
    return kept if len(kept) > 1 else [0, 0]


def _tiny_keys(kind: Any) -> dict[str, Any]:  # noqa: ANN401
    keys: dict[str, Any] = {}
    try:
        usual = kind()
    except Exception:  # its defaults do not fit together
        usual = kind
    values = {x.name: vars(usual).get(x.name, x.default) for x in dataclasses.fields(kind)}
    depth = getattr(usual, "num_hidden_layers", None) or 0
    numbered = [name for name, value in values.items() if value == list(range(depth))]
    per_layer = {
        name: value
        for name, value in values.items()
        if isinstance(value, list | tuple) and len(value) == depth > 0 and name not in numbered
    }
    kept = _layers_kept(list(per_layer.values()), depth)
    for name, value in values.items():
        size = next((x for pattern, x in SIZES.items() if re.fullmatch(pattern, name)), None)
        if isinstance(value, transformers.PretrainedConfig):
            keys[name] = tiny_configuration(type(value))
        elif name in numbered:
            keys[name] = list(range(len(kept)))
        elif name in per_layer:
            keys[name] = [value[layer] if size is None else size for layer in kept]
        elif re.fullmatch(DEPTHS, name):
            keys[name] = len(kept)
        elif size is not None and isinstance(value, type(size) | int | None):
            is_switch = isinstance(value, bool) and not isinstance(size, bool)
            keys[name] = value if is_switch else type(size if value is None else value)(size)
        elif name == "vision_config" and value is None:  # Gemma 4 has no tower by default
            keys[name] = tiny_configuration(
                transformers.CONFIG_MAPPING[f"{kind.model_type}_vision"]
            )
        elif name in ("image_size", "patch_size") and isinstance(value, list | tuple):
            keys[name] = [size] * len(value)
    if "kv_lora_rank" in keys:  # latent attention expands its keys for every head
        keys["num_key_value_heads"] = 4
    return keys


def tiny_configuration(kind: Any, **changes: object) -> Any:  # noqa: ANN401
    return kind(**_tiny_keys(kind) | REPAIRS.get(kind.model_type, {}) | changes)


def tiny_model(maker: Any, configuration: Any) -> nn.Module:  # noqa: ANN401
    """`maker` is an auto class. No weight is left at 0 or 1, which would hide what it scales."""
    with torch.device("meta"):
        count = maker.from_config(configuration).num_parameters()
    if count > MOST_PARAMETERS:
        raise ValueError(f"it still has {count:,} parameters")
    torch.manual_seed(0)
    model: nn.Module = maker.from_config(configuration, dtype=torch.float32)
    for module in model.modules():
        if isinstance(vars(module).get("mrope_section"), list | tuple):  # its default is for 128
            pairs, axes = len(module.get_buffer("inv_freq")), len(vars(module)["mrope_section"])
            vars(module)["mrope_section"] = [(pairs + axis) // axes for axis in range(axes)]
    for name, parameter in model.named_parameters():
        if "A_log" in name:  # or a state would fade within a token or two, and hide a wrong fold
            parameter.data.fill_(-3)
        if parameter.is_floating_point():
            parameter.data += 0.15 * torch.randn_like(parameter)
    return model.train()
