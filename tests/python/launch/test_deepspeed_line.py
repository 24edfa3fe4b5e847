"""A plan's DeepSpeed configuration, put to DeepSpeed's parser and its engine's checks."""

import json
import pkgutil
import re
from unittest import mock

import pytest
from plans import drawn_flags, import_launcher, report_of, setting_of, sometimes

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module", autouse=True)
def deepspeed():
    with mock.patch.dict("os.environ", DS_ACCELERATOR="cpu"):
        return import_launcher("deepspeed")


def checked(report):
    """An engine needs its ranks, so its checks are called on one that has only its settings."""
    import torch
    from deepspeed.module_inject.auto_ep_config import validate_autoep_config
    from deepspeed.runtime.config import DeepSpeedConfig
    from deepspeed.runtime.engine import DeepSpeedEngine

    launch = report["launch"]
    with (
        mock.patch("deepspeed.comm.get_rank", return_value=0),
        mock.patch("deepspeed.comm.get_world_size", return_value=report["gpus"]),
    ):
        config = DeepSpeedConfig(json.loads(launch["config"]))
        engine = DeepSpeedEngine.__new__(DeepSpeedEngine)
        vars(engine).update(_config=config, pipeline_parallelism=False, global_rank=0)
        engine._do_optimizer_sanity_check(torch.optim.AdamW([torch.zeros(1)]))
    validate_autoep_config(
        config.expert_parallel_config,
        report["gpus"],
        pp_size=1,
        tp_size=1,
        sp_size=launch["ranks"],
        zero_stage=config.zero_optimization_stage,
    )
    return config


def test_seeded_plans():
    lines = 0
    for seed in range(30):
        flags = drawn_flags(
            seed,
            ("760M --gpus 4", "llama-3.1-8b --gpus 8", "mixtral-8x7b --gpus 32"),
            ("--batch 2", "--batch 32"),
            ("--seq 4K", "--seq 32K", "--seq 256K"),
            sometimes("--grad-dtype fp32", "--dtype fp16"),
            sometimes("--offload optimizer", "--offload activations"),
        )
        report = report_of(f"plan --framework deepspeed --algorithm ulysses --model {flags}")
        if not (launch := report["launch"]):
            continue
        print(flags)
        lines += 1
        config = checked(report)
        assert config.train_batch_size == report["workload"]["batch"]
        assert config.zero_optimization_stage == launch["zero"]
        assert bool(config.zero_config.offload_optimizer) == ("optimizer" in launch["settings"])
        assert config.expert_parallel_config.autoep_size == setting_of(launch, "--ep", 1)
        assert config.expert_parallel_config.autoep_size == 1 or launch["zero"] < 3
    assert lines >= 24


def test_checkpoints_are_offloaded_by_what_reaches_those_of_transformers():
    import torch
    import transformers

    job = "plan --framework deepspeed --model llama-3.1-8b --gpus 8 --algorithm ulysses"
    launch = report_of(f"{job} --offload activations")["launch"]
    assert "cpu_checkpointing" not in launch["config"]
    (name,) = re.findall(r"inside (deepspeed[\w.]+)\(\)", " ".join(launch["notes"]))
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=8, num_hidden_layers=3, **sizes)
    model = transformers.LlamaForCausalLM(config).train()
    model.gradient_checkpointing_enable()
    ids = torch.zeros(1, 4, dtype=torch.long)
    offload = pkgutil.resolve_name(name)()
    with offload:
        model(ids, labels=ids).loss.backward()
        assert offload.stats.marked_tensors == 3
