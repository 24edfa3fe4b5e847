"""A pretrained model trains on 4 ranks as it does in one process."""

import importlib.util
import os
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d.transformers import parallelize  # noqa: E402
from huggingface_hub import snapshot_download  # noqa: E402
from small_models import mean  # noqa: E402
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.distributed.fsdp import fully_shard  # noqa: E402
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel  # noqa: E402

ROOT = Path(__file__).parents[3]
TEXT = ROOT / "CONTRIBUTING.md"
NO_DROPOUT = {"attn_pdrop": 0.0, "resid_pdrop": 0.0, "embd_pdrop": 0.0}
# Averaging all 82 million gradients over gloo takes minutes, so by default the first and the last
# attention projection learn. Their gradients pass through every layer's attention.
ALL_WEIGHTS = "ATTN2D_TRAIN_ALL_WEIGHTS" in os.environ


@pytest.fixture(scope="module")
def distilgpt2():
    files = ["config.json", "model.safetensors", "tokenizer*.json", "vocab.json", "merges.txt"]
    try:
        return snapshot_download("distilbert/distilgpt2", allow_patterns=files)
    except OSError as error:
        pytest.skip(f"distilbert/distilgpt2 cannot be downloaded: {error}")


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


def test_distilgpt2_follows_one_process_under_ddp_and_fsdp(pool, distilgpt2):
    (expected,) = pool.run(1, trains, distilgpt2, None)
    assert expected[-4] < expected[0] - 0.5  # the same sequence, learnt
    for wrapper in ("ddp", "fsdp"):
        found = pool.run(4, trains, distilgpt2, wrapper)[0]
        worst = max(abs(a - b) for a, b in zip(found, expected, strict=True))
        print(f"{wrapper}: loss {found[0]:.4f} to {found[-1]:.4f}, off by {worst:.1e} at most")
        assert worst < 1e-4


def saves_a_small_model(group, tokenizer, folder):
    if group.rank() > 0:  # transformers saves only on the job's first rank
        return
    torch.manual_seed(0)
    config = GPT2Config(n_embd=8, n_layer=1, n_head=2, initializer_range=0.2)
    GPT2LMHeadModel(config).save_pretrained(folder)
    AutoTokenizer.from_pretrained(tokenizer).save_pretrained(folder)


def runs_the_example(_group, argv):
    spec = importlib.util.spec_from_file_location("example", ROOT / "examples/finetune/finetune.py")
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    return example.train(example.parse_arguments(argv), torch.device("cpu"))


def trains_plainly(_group, folder, trained):
    model = GPT2LMHeadModel.from_pretrained(folder, **NO_DROPOUT)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    losses = []
    for ids in sequences(folder, 16)[:6].view(3, 2, 16):
        loss = model(ids, labels=ids).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
    saved = GPT2LMHeadModel.from_pretrained(trained)
    torch.testing.assert_close(saved(ids, labels=ids).loss, model(ids, labels=ids).loss)
    return losses


def test_the_example_trains_two_groups_of_three_and_saves(pool, distilgpt2, tmp_path):
    start, end = tmp_path / "start", tmp_path / "end"
    pool.run(6, saves_a_small_model, distilgpt2, start)
    flags = f"--model {start} --out {end} --seq 16 --ranks 3 --steps 3 --learning-rate 0.01"
    found = pool.run(6, runs_the_example, [str(TEXT), *flags.split()])[0]
    assert found == pytest.approx(pool.run(1, trains_plainly, start, end)[0], abs=1e-4)
