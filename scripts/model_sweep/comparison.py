"""One family's verdict, from a process that forks the second rank."""

import datetime
import os
import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
import transformers
from attn2d import InputError
from attn2d.transformers import parallelize
from torch import Tensor, nn

from model_sweep.tiny import VOCABULARY, tiny_configuration, tiny_model

EXACT, REFUSED, UNTRIED, WRONG = "exact", "refused", "untried", "WRONG"
SEQ = 23
DOCUMENTS = (9, 2, 12)  # one is shorter than a convolution
TIMEOUT = datetime.timedelta(seconds=120)
Batch = dict[str, Tensor]
Results = dict[str, Tensor]  # the loss, and each parameter's gradient


@dataclass(frozen=True)
class Verdict:
    status: str
    reason: str = ""


def batches() -> dict[str, Batch]:
    ids = torch.randint(10, VOCABULARY, (2, SEQ), generator=torch.Generator().manual_seed(1))
    mask = torch.ones_like(ids)
    mask[0, 17:] = mask[1, :5] = 0
    scored = (mask * mask.roll(1, dims=1)).bool()  # what padding predicts is not defined
    positions = torch.cat([torch.arange(length) for length in DOCUMENTS])[None]
    padded = {"input_ids": ids, "attention_mask": mask, "labels": ids.where(scored, -100)}
    return {
        "plain": {"input_ids": ids, "labels": ids},
        "padded": padded,
        "padded, with positions": padded | {"position_ids": (mask.cumsum(1) - 1).clamp(min=0)},
        "packed": {
            "input_ids": ids[:1],
            "position_ids": positions,
            "labels": ids[:1].where(positions > 0, -100),
        },
    }


def results_of(model: nn.Module, loss: Tensor) -> Results:
    model.zero_grad()
    loss.backward()  # type: ignore[no-untyped-call]
    return {"the loss": loss.detach()} | {
        name: torch.zeros_like(x) if x.grad is None else x.grad
        for name, x in model.named_parameters()
        if x.requires_grad
    }


def in_one_process(model: nn.Module, batch: Batch) -> Results:
    return results_of(model, model(**batch, use_cache=False).loss)


def each_document_alone(model: nn.Module, pack: Batch) -> Results:
    losses = []
    for length, end in zip(DOCUMENTS, accumulate(DOCUMENTS), strict=True):
        document = {name: x[:, end - length : end] for name, x in pack.items()}
        losses.append(model(**document, use_cache=False).loss * (length - 1))
    return results_of(model, torch.stack(losses).sum() / (SEQ - len(DOCUMENTS)))


def mean_of_ranks(own: Results, group: dist.ProcessGroup | None = None) -> Results:
    flat = torch.cat([x.flatten() for x in own.values()])
    dist.all_reduce(flat, group=group)
    means = torch.split(flat / dist.get_world_size(group), [x.numel() for x in own.values()])
    return {name: mean.view_as(x) for (name, x), mean in zip(own.items(), means, strict=True)}


def difference(found: Results, expected: Results) -> str:
    """Names the first that differs by more than fp32's rounding. Each is judged by its own size."""
    largest = max(x.norm() for name, x in expected.items() if name != "the loss")
    for name, x in expected.items():
        error = (found[name] - x).norm()
        allowed = 2e-5 * x if name == "the loss" else 1e-3 * x.norm() + 2e-6 * largest
        if not error <= allowed:
            return f"{name} is off by {error / x.norm():.1e} of its size"
    return ""


def _on_ranks(model: nn.Module, truths: dict[str, list[Results]]) -> Verdict:
    cp = parallelize(model)
    for kind, batch in batches().items():
        try:
            inputs = cp.shard(batch)
        except InputError as error:
            if kind == "padded" and "give position_ids" in str(error):
                continue
            raise
        found = mean_of_ranks(results_of(model, model(**inputs).loss))
        differences = [difference(found, truth) for truth in truths[kind]]
        if all(differences):
            return Verdict(WRONG, f"{kind}: {differences[0]}")
    return Verdict(EXACT)


def _one_line(error: Exception) -> str:
    return re.sub(r"\s+", " ", f"{type(error).__name__}: {error}")[:200]


def verdict_on(family: str, store_path: str) -> Verdict:
    try:
        configuration = tiny_configuration(transformers.CONFIG_MAPPING[family])
        model = tiny_model(transformers.AutoModelForCausalLM, configuration)
        plain = in_one_process(model, batches()["plain"])
        if not all(x.isfinite().all() for x in plain.values()):
            raise ValueError("its results are not finite")
    except Exception as error:  # transformers raises many kinds
        return Verdict(UNTRIED, _one_line(error))
    truths: dict[str, list[Results]] = {"plain": [plain]}
    try:
        for kind, batch in batches().items():
            truths.setdefault(kind, [] if kind == "plain" else [in_one_process(model, batch)])
        # Some models know nothing of documents, and some layers only with a GPU's kernels.
        truths["packed"].append(each_document_alone(model, batches()["packed"]))
    except Exception as error:
        return Verdict(UNTRIED, _one_line(error))
    rank = int(os.fork() == 0)
    try:
        store: Any = dist.FileStore(store_path, 2)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=TIMEOUT)
        return _on_ranks(model, truths)
    except InputError as error:
        return Verdict(REFUSED, str(error).split("cannot be sharded by tokens: ")[-1])
    except Exception as error:
        return Verdict(WRONG, _one_line(error))
    finally:
        if rank:
            os._exit(0)
        os.wait()
