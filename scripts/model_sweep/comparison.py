"""One family's verdict, from a process that forks the second rank."""

import datetime
import os
import re
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
import transformers
from attn2d import InputError
from attn2d.transformers import ParallelModel, parallelize
from torch import Tensor, nn

from model_sweep.batches import Batch, batches, labelled, text_documents, vision_documents
from model_sweep.tiny import tiny_configuration, tiny_model

EXACT, REFUSED, UNTRIED, WRONG = "exact", "refused", "untried", "WRONG"
TIMEOUT = datetime.timedelta(seconds=120)
Results = dict[str, Tensor]  # the loss, and each parameter's gradient
Case = tuple[Batch, list[Results]]  # with the results that count as right


@dataclass(frozen=True)
class Verdict:
    status: str
    reason: str = ""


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


def each_document_alone(model: nn.Module, documents: list[Batch]) -> Results:
    alone = [labelled(model, document) for document in documents]
    counts = torch.stack([(x["labels"][:, 1:] >= 0).sum() for x in alone])
    losses = torch.stack([model(**x, use_cache=False).loss for x in alone])
    return results_of(model, (losses * counts).sum() / counts.sum())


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


def cases_of(model: nn.Module, documents: list[Batch]) -> dict[str, Case]:
    cases = {kind: (x, [in_one_process(model, x)]) for kind, x in batches(model, documents).items()}
    if not all(x.isfinite().all() for x in cases["plain"][1][0].values()):
        raise ValueError("its results are not finite")
    # Some models know nothing of documents, and some layers only with a GPU's kernels.
    cases["packed"][1].append(each_document_alone(model, documents))
    return cases


def first_difference(
    model: nn.Module,
    cp: ParallelModel,
    cases: dict[str, Case],
    group: dist.ProcessGroup | None = None,
) -> str:
    for kind, (batch, truths) in cases.items():
        try:
            inputs = cp.shard(batch)
        except InputError as error:
            if "give position_ids" not in str(error):
                raise
            positions = (batch["attention_mask"].cumsum(1) - 1).clamp(min=0)
            inputs = cp.shard(batch | {"position_ids": positions})
        found = mean_of_ranks(results_of(model, model(**inputs).loss), group)
        differences = [difference(found, truth) for truth in truths]
        if all(differences):
            return f"{kind}: {differences[0]}"
    return ""


def pooled_difference(model: Any, cp: ParallelModel, padded: Case) -> str:  # noqa: ANN401
    """Each rank gives one row, and the layers are checkpointed."""
    batch, (truth,) = padded
    if model.supports_gradient_checkpointing:
        model.gradient_checkpointing_enable()
    try:
        inputs = cp.pool({name: x[dist.get_rank() :: 2] for name, x in batch.items()})
    except InputError as error:
        if "cannot pool" in str(error) or "give position_ids" in str(error):
            return ""
        raise
    fault = difference(mean_of_ranks(results_of(model, model(**inputs).loss)), truth)
    return fault and f"pooled: {fault}"


def _one_line(error: Exception) -> str:
    return re.sub(r"\s+", " ", f"{type(error).__name__}: {error}")[:200]


def verdict_on(family: str, vision: bool, store_path: str) -> Verdict:
    try:
        maker = (
            transformers.AutoModelForImageTextToText
            if vision
            else transformers.AutoModelForCausalLM
        )
        model = tiny_model(maker, tiny_configuration(transformers.CONFIG_MAPPING[family]))
        cases = cases_of(model, vision_documents(model) if vision else text_documents())
    except Exception as error:  # transformers raises many kinds
        return Verdict(UNTRIED, _one_line(error))
    rank = int(os.fork() == 0)
    try:
        store: Any = dist.FileStore(store_path, 2)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=TIMEOUT)
        cp = parallelize(model, keep_attention=True)
        fault = first_difference(model, cp, cases)
        if not (fault or vision):
            fault = pooled_difference(model, cp, cases["padded"])
        return Verdict(WRONG if fault else EXACT, fault)
    except InputError as error:
        return Verdict(REFUSED, str(error).split("cannot be sharded by tokens: ")[-1])
    except Exception as error:
        return Verdict(WRONG, _one_line(error))
    finally:
        if rank:
            os._exit(0)
        os.wait()
