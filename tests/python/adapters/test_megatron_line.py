"""The Megatron-LM line of a plan, put to megatron-core's own configuration checks.

Megatron-LM's parser is not part of that package, so a flag is taken to set the field of its name.
"""

import dataclasses
import json
import os
import shlex
import subprocess
from functools import partial
from pathlib import Path
from unittest import mock

import pytest

BIN = Path(os.environ["ATTN2D_BIN"])
LLAMA_8B = {
    "num_layers": 32,
    "hidden_size": 4096,
    "ffn_hidden_size": 14336,
    "num_attention_heads": 32,
    "num_query_groups": 8,
}
# These belong to the training script alone.
SCRIPT_FLAGS = {
    "seq_length",
    "micro_batch_size",
    "global_batch_size",
    "grad_reduce_in_bf16",
    "ckpt_format",
}


def settings_of(flags):
    lists = {}
    for word in shlex.split(flags):
        if word.startswith("--"):
            name = word[2:].replace("-", "_")
            assert name not in lists
            lists[name] = []
        else:
            lists[name].append(int(word) if word.isdigit() else word)
    return {name: got if len(got) > 1 else next(iter(got), True) for name, got in lists.items()}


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
    ],
)
def test_megatron_core_accepts_the_line(flags, stage_layers):
    torch = pytest.importorskip("torch")
    # megatron-core 0.16 names this function on import, and the newest PyTorch lacks it.
    with mock.patch("torch.jit.script", lambda function: function, create=True):
        pytest.importorskip("megatron.core")
    from megatron.core.distributed import DistributedDataParallelConfig
    from megatron.core.transformer import TransformerConfig
    from megatron.core.transformer.transformer_block import get_num_layers_to_build

    job = "plan --topology dgx-h100 --model llama-3.1-8b --seq 16K --engine analytic --format json"
    report = json.loads(subprocess.check_output([BIN / "attn2dsim", *f"{job} {flags}".split()]))
    settings = settings_of(report["megatron"]["flags"])

    def fields_for(config_class):
        names = {field.name for field in dataclasses.fields(config_class)}
        return {name: value for name, value in settings.items() if name in names}

    model, data = fields_for(TransformerConfig), fields_for(DistributedDataParallelConfig)
    assert settings.keys() <= model.keys() | data.keys() | SCRIPT_FLAGS
    config = TransformerConfig(**LLAMA_8B, **model, pipeline_dtype=torch.bfloat16)
    DistributedDataParallelConfig(**data)

    stages = range(config.pipeline_model_parallel_size)
    layout = config.pipeline_model_parallel_layout
    count = layout.get_num_layers_to_build if layout else partial(get_num_layers_to_build, config)
    built = [count(pp_rank=stage) for stage in stages]
    assert sum(built) == 32
    assert stage_layers in (None, built)
    context, tensor = config.context_parallel_size, config.tensor_model_parallel_size
    assert context * tensor * len(stages) * report["megatron"]["dp"] == report["gpus"]
    assert settings["seq_length"] == report["workload"]["seq"]
    assert settings["seq_length"] % (context * tensor) == 0
    assert context == 1 or settings["seq_length"] % (2 * context) == 0
