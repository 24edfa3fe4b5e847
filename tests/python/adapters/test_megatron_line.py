"""The Megatron-LM line of a plan, put to megatron-core's own configuration checks.

Megatron-LM's parser is not part of that package, so a flag is taken to set the field of its name.
"""

import dataclasses
import json
import os
import random
import shlex
import subprocess
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
from packaging.version import Version

BIN = Path(os.environ["ATTN2D_BIN"])
LLAMA_8B = {
    "num_layers": 32,
    "hidden_size": 4096,
    "ffn_hidden_size": 14336,
    "num_attention_heads": 32,
    "num_query_groups": 8,
}
MODELS = {"llama-3.1-8b": LLAMA_8B, "mixtral-8x7b": LLAMA_8B | {"num_moe_experts": 8}}
# The flags whose fields have other names.
FIELD_NAMES = {"fp8_format": "fp8"}
# These belong to the training script alone.
SCRIPT_FLAGS = {
    "seq_length",
    "micro_batch_size",
    "global_batch_size",
    "grad_reduce_in_bf16",
    "ckpt_format",
    "accumulate_allreduce_grads_in_fp32",
}


def settings_of(flags):
    lists = {}
    for word in shlex.split(flags):
        if word.startswith("--"):
            name = word[2:].replace("-", "_")
            name = FIELD_NAMES.get(name, name)
            assert name not in lists
            lists[name] = []
        else:
            lists[name].append(int(word) if word.isdigit() else word)
    settings = {name: got if len(got) > 1 else next(iter(got), True) for name, got in lists.items()}
    return settings | {name: lists[name] for name in lists.keys() & {"recompute_modules"}}


def drawn_flags(seed):
    draw = random.Random(seed)
    model = draw.choice(list(MODELS))
    gpus = draw.choice((8, 16, 24, 32) if model == "llama-3.1-8b" else (32, 64))
    flags = f"--model {model} --framework megatron --gpus {gpus} --batch {draw.choice((2, 8, 24))}"
    flags += f" --seq {draw.choice((6, 24, 96))}K --algorithm ring-zigzag,ulysses,usp"
    flags += f" --tp {draw.choice((1, 2, 4))}"
    for choices in (
        ("--gemm-dtype fp8",),
        ("--pp 2", "--pp 2 --virtual-stages 4"),
        ("--recompute selective", "--recompute full", "--recompute-layers 3"),
        ("--grad-dtype bf16", "--dtype fp16"),
        ("--kernels cudnn", "--offload optimizer --zero 1"),
    ):
        flags += f" {draw.choice(choices)}" if draw.random() < 0.4 else ""
    return flags


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("flags", "stage_layers"),
    [
        ("--ranks 8 --zero 3 --recompute full --algorithm ring-zigzag", [32]),
        ("--ranks 8 --tp 2 --zero 1 --algorithm usp:ulysses=4", [32]),
        ("--ranks 1 --tp 16 --pp 3 --batch 6 --algorithm ring-zigzag", [11, 11, 10]),
        ("--ranks 2 --pp 5 --dtype fp16 --algorithm ulysses", [7, 7, 6, 6, 6]),
        ("--ranks 16 --algorithm megatron-sp", [32]),
        ("--gpus 64 --seq 100000 --algorithm ring-zigzag", None),
        *((drawn_flags(seed), None) for seed in range(100)),
    ],
)
def test_megatron_core_accepts_the_line(flags, stage_layers):
    torch = pytest.importorskip("torch")
    # megatron-core 0.16 names this function on import, and the newest PyTorch lacks it.
    with mock.patch("torch.jit.script", lambda function: function, create=True):
        pytest.importorskip("megatron.core")
    from megatron.core.distributed import DistributedDataParallelConfig
    from megatron.core.optimizer import OptimizerConfig
    from megatron.core.transformer import TransformerConfig
    from megatron.core.transformer.transformer_block import get_num_layers_to_build

    job = "plan --topology dgx-h100 --engine analytic --format json"
    job += "" if "--model" in flags else " --model llama-3.1-8b --seq 16K"
    report = json.loads(subprocess.check_output([BIN / "attn2dsim", *f"{job} {flags}".split()]))
    settings = settings_of(report["megatron"]["flags"])

    def fields_for(config_class):
        names = {field.name for field in dataclasses.fields(config_class)}
        return {name: value for name, value in settings.items() if name in names}

    model, data = fields_for(TransformerConfig), fields_for(DistributedDataParallelConfig)
    optimizer = fields_for(OptimizerConfig)
    assert settings.keys() <= model.keys() | data.keys() | optimizer.keys() | SCRIPT_FLAGS
    shape = MODELS[report["workload"]["model"]] | {"add_bias_linear": False}
    # Transformer Engine needs a GPU, so the checks are told that a recent one is there.
    with mock.patch("megatron.core.utils.get_te_version", return_value=Version("2.20")):
        config = TransformerConfig(**shape, **model, pipeline_dtype=torch.bfloat16)
        OptimizerConfig(**optimizer)
    DistributedDataParallelConfig(**data)

    stages = range(config.pipeline_model_parallel_size)
    layout = config.pipeline_model_parallel_layout
    count = layout.get_num_layers_to_build if layout else partial(get_num_layers_to_build, config)
    chunks = config.virtual_pipeline_model_parallel_size
    built = [
        sum(count(pp_rank=stage, vp_stage=chunk) for chunk in (range(chunks) if chunks else [None]))
        for stage in stages
    ]
    assert sum(built) == 32
    assert stage_layers in (None, built)
    context, tensor = config.context_parallel_size, config.tensor_model_parallel_size
    assert context * tensor * len(stages) * report["megatron"]["dp"] == report["gpus"]
    assert settings["seq_length"] == report["workload"]["seq"]
    assert settings["seq_length"] % (context * tensor) == 0
    assert context == 1 or settings["seq_length"] % (2 * context) == 0
