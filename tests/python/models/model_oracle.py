"""Builds transformers' decoder families on PyTorch's meta device, as the truth about their files.

Run as a program, it rewrites models/families/defaults.jsonc from transformers' config classes:
for the families that are there, and for any that the arguments name.
"""

import dataclasses
import json
import pathlib
import re
import sys
import warnings

import torch
import transformers
from transformers.initialization import no_init_weights
from transformers.models.auto import modeling_auto

FAMILIES = pathlib.Path(__file__).parents[3] / "models" / "families"

# What these need before transformers can build them.
REPAIRS = {
    "bamba": {"attn_layer_indices": [1, 5]},
    "cohere_compass_text": {
        "rope_parameters": {"full_attention": {"rope_type": "default", "rope_theta": 1e4}}
    },
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4}},
    "deepseek_v2": {"num_experts_per_tok": 6},
    "dots1": {"n_routed_experts": 16, "n_shared_experts": 2, "num_experts_per_tok": 4},
    "hunyuan_v1_dense": {"head_dim": 128},
    "hunyuan_v1_moe": {"head_dim": 128, "num_experts": 4},
    "ministral": {"head_dim": 128},
    "nemotron": {"num_key_value_heads": 8},
}


def read_jsonc(name):
    return json.loads(re.sub(r"(?m)^\s*//.*$", "", (FAMILIES / name).read_text()))


def class_defaults(family):
    """Not those of an instance, which hold what the class derives from other keys."""
    fields = dataclasses.fields(transformers.CONFIG_MAPPING[family])
    return {f.name: f.default for f in fields if isinstance(f.default, (int, float, str, tuple))}


def decoder_families():
    """Those with a causal head, and the language models that we claim to have checked."""
    causal = modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    whole = {name for name in causal if "text_config" not in sub_configs(name)}
    known = {name for name in read_jsonc("defaults.jsonc") if name in transformers.CONFIG_MAPPING}
    return sorted(whole | known)


def is_decoder_alone(family):
    """Not an encoder, or half of an encoder-decoder, that transformers can give a causal head."""
    if family in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES:
        return False
    return not class_defaults(family).get("is_encoder_decoder", False)


def sub_configs(family):
    return transformers.CONFIG_MAPPING[family].sub_configs


def text_model(config):
    """For the language model of a multimodal family, which may have no entry of its own."""
    module = sys.modules[type(config).__module__].__name__.replace(".configuration_", ".modeling_")
    classes = vars(__import__(module, fromlist=["*"])).values()
    return next(
        kind
        for kind in classes
        if getattr(kind, "config_class", None) is type(config)
        and re.search(r"(?<!PreTrained)Model$", kind.__name__)
    )(config)


def count_parameters(config):
    with torch.device("meta"), no_init_weights():
        if type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
            model = transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)](config)
            head = 0
        else:
            model = text_model(config)
            tied = getattr(config, "tie_word_embeddings", False)
            head = 0 if tied else config.vocab_size * config.hidden_size
    model.tie_weights()
    towers = re.compile(r"vision|image_embed|audio_embed|audio_tower")
    return head + sum(p.numel() for name, p in model.named_parameters() if not towers.search(name))


@dataclasses.dataclass
class Truth:
    whole_file: dict  # as transformers saves it
    short_file: dict  # only what differs from the family's defaults
    parameters: int
    layer_types: list | None


def truth_of(family, changes):
    keys = {**REPAIRS.get(family, {}), **changes}
    if family == "lfm2_moe":
        depth = keys.get("num_hidden_layers", 32)
        keys["layer_types"] = (["conv", "conv", "full_attention"] * depth)[:depth]
    if family == "gpt_neo" and "num_layers" in keys:
        keys["attention_types"] = [[["global", "local"], keys["num_layers"] // 2]]
    short_file = {"model_type": family, **json.loads(json.dumps(keys))}
    transformers.logging.set_verbosity_error()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        config = transformers.CONFIG_MAPPING[family](**keys)
        whole_file = json.loads(config.to_json_string(use_diff=False))
        return Truth(
            whole_file, short_file, count_parameters(config), whole_file.get("layer_types")
        )


# Sizes that are no family's defaults. The heads do not fill the hidden size where they need not.
OTHER_SIZES = {
    "hidden_size n_embd d_model": 3072,
    "num_hidden_layers n_layer n_layers num_layers decoder_layers": 12,
    "num_attention_heads n_head n_heads num_heads attention_heads decoder_attention_heads": 24,
    "num_key_value_heads": 6,
    "intermediate_size ffn_dim n_inner ffn_hidden_size decoder_ffn_dim dff": 7168,
    "moe_intermediate_size": 1280,
    "num_local_experts n_routed_experts num_experts moe_num_experts": 32,
    "vocab_size": 270000,
}


def variants_of(family):
    """The family's defaults, and other sizes with the other tying, as far as they can be built."""
    fields = {field.name for field in dataclasses.fields(transformers.CONFIG_MAPPING[family])}
    resized = {
        key: size for keys, size in OTHER_SIZES.items() for key in keys.split() if key in fields
    }
    resized["tie_word_embeddings"] = not class_defaults(family).get("tie_word_embeddings", False)
    truths = {}
    for name, changes in (("default", {}), ("resized", resized)):
        try:
            truths[name] = truth_of(family, changes)
        except Exception as error:  # transformers raises many kinds
            print(family, name, "cannot be built:", repr(error)[:150])
    return truths


def write_defaults(families):
    formulas = json.dumps([read_jsonc("common.jsonc"), read_jsonc("rules.jsonc")])
    used = set(re.findall(r"[\w.]+", formulas)) - {"is_decoder", "is_encoder_decoder"}
    lines = []
    for family in sorted(families):
        defaults = {"tie_word_embeddings": False, **class_defaults(family)}
        kept = {
            key: value
            for key, value in sorted(defaults.items())
            if key in used and "act" not in key.replace("factor", "") and key not in UNSIZED
        }
        lines.append(f'"{family}":{json.dumps(kept, separators=(",", ":"))}')
    (FAMILIES / "defaults.jsonc").write_text(
        "// Written by tests/python/models/model_oracle.py: "
        "the defaults of the config classes of Hugging\n"
        f"// Face transformers {transformers.__version__} (Apache-2.0), "
        "for the keys that we read.\n"
        "{\n" + ",\n".join(lines) + "\n}\n"
    )


# Words of our rules that are also keys, with defaults that no formula needs.
UNSIZED = {"bias", "chunk_size", "dropout", "epsilon", "mode"}

if __name__ == "__main__":
    write_defaults({*read_jsonc("defaults.jsonc"), *sys.argv[1:]})
