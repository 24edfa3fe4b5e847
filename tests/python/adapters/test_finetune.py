"""Pretrained models train on 4 ranks as they do in one process."""

import os
import runpy
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d.transformers import parallelize  # noqa: E402
from huggingface_hub import snapshot_download  # noqa: E402
from safetensors.torch import load_file  # noqa: E402
from small_models import mean  # noqa: E402
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.distributed.fsdp import fully_shard  # noqa: E402
from transformers import AutoTokenizer, GPT2LMHeadModel  # noqa: E402

ROOT = Path(__file__).parents[3]
TEXT = ROOT / "CONTRIBUTING.md"
NO_DROPOUT = {"attn_pdrop": 0.0, "resid_pdrop": 0.0, "embd_pdrop": 0.0}
# Averaging all 82 million gradients over gloo takes minutes, so by default the first and the last
# attention projection learn. Their gradients pass through every layer's attention.
ALL_WEIGHTS = "ATTN2D_TRAIN_ALL_WEIGHTS" in os.environ


def downloaded(name):
    files = ["*config.json", "model.safetensors", "tokenizer*.json", "vocab.json", "merges.txt"]
    try:
        return snapshot_download(name, allow_patterns=files)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")


def sequences(folder, seq):
    tokens = AutoTokenizer.from_pretrained(folder)(TEXT.read_text(), verbose=False).input_ids
    return torch.tensor(tokens).unfold(0, seq, seq)


def trains(group, folder, wrapper):
    model = GPT2LMHeadModel.from_pretrained(folder, **NO_DROPOUT).train()
    blocks = model.transformer.h
    learning = [*blocks, model] if ALL_WEIGHTS else [blocks[0].attn.c_attn, blocks[-1].attn.c_attn]
    model.requires_grad_(False)
    for module in learning:
        module.requires_grad_(True)
    shard = parallelize(model, group).shard if wrapper else dict
    if wrapper == "fsdp":
        mesh = DeviceMesh.from_group(group, "cpu")
        for module in learning:
            fully_shard(module, mesh=mesh)
    elif wrapper == "ddp":
        model = torch.nn.parallel.DistributedDataParallel(model, process_group=group)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=1e-4)
    losses = []
    for ids in sequences(folder, 64 if ALL_WEIGHTS else 12)[torch.arange(20) % 4]:
        loss = model(**shard({"input_ids": ids[None], "labels": ids[None]})).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(mean(loss, group).item())
    return losses


def test_distilgpt2_follows_one_process_under_ddp_and_fsdp(pool):
    distilgpt2 = downloaded("distilbert/distilgpt2")
    (expected,) = pool.run(1, trains, distilgpt2, None)
    assert expected[-4] < expected[0] - 0.5  # the same sequence, learnt
    for wrapper in ("ddp", "fsdp"):
        found = pool.run(4, trains, distilgpt2, wrapper)[0]
        worst = max(abs(a - b) for a, b in zip(found, expected, strict=True))
        print(f"{wrapper}: loss {found[0]:.4f} to {found[-1]:.4f}, off by {worst:.1e} at most")
        assert worst < 1e-4


def runs_the_example(group, argv):
    from trainer_runs import launched

    with launched(group), pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", ["finetune.py", *argv])
        if group.size() == 1:
            patch.setattr("attn2d.transformers.parallelize", lambda *_, **__: None)
        trainer = runpy.run_path(ROOT / "examples/finetune/finetune.py")["trainer"]
    assert max(map(len, trainer.train_dataset["seq_lengths"])) > 1  # some rows are packs
    return [[x["loss"], x["grad_norm"]] for x in trainer.state.log_history[:-1]]


def test_the_example_fine_tunes_smollm2_as_one_process_does(jobs, tmp_path):
    pytest.importorskip("trl")
    downloaded("HuggingFaceTB/SmolLM2-135M-Instruct")
    text = tmp_path / "text.txt"
    text.write_text(TEXT.read_text().replace(". ", ".\n\n"))
    flags = [str(text), "--seq=48", "--steps=4", "--learning-rate=0.003"]
    expected = jobs(1, runs_the_example, [*flags, f"--out={tmp_path}/one"])[0]
    found = jobs(4, runs_the_example, [*flags, f"--out={tmp_path}/four"])[0]
    errors = (torch.tensor(found) - torch.tensor(expected)).abs().amax(0)
    print(f"loss {found[0][0]:.4f} to {found[-1][0]:.4f}; it and the norm are off by {errors}")
    assert errors.max() < 1e-4
    ours, theirs = (load_file(tmp_path / x / "adapter_model.safetensors") for x in ("four", "one"))
    assert all(x.any() for x in ours.values())  # half of them start as zeros
    assert ours.keys() == theirs.keys()
