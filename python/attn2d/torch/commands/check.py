"""`check`: every algorithm against dense attention in float64."""

import dataclasses
import functools
import math
import threading

import torch
from torch import Tensor

from attn2d import _core
from attn2d.errors import InputError, RunError
from attn2d.torch.commands.job import Job, infeasible
from attn2d.torch.context_parallel import ContextParallel
from attn2d.torch.kernels.reference import plain_attention
from attn2d.torch.one_device import synchronize
from attn2d.torch.peers import Json

MOST_TOKENS = 8192  # the reference holds one head's scores
_solving = threading.Lock()  # ranks that are threads share one solution


@dataclasses.dataclass(frozen=True)
class Case:
    """Seeded inputs, and their true results. Tensors are [batch, token, head, dim]."""

    seq: int
    batch: int
    head_shapes: tuple[tuple[int, int], ...]  # heads and their size, of Q, K, V and O
    dtype: torch.dtype
    device: torch.device
    causal: bool = True
    window: int | None = None
    documents: tuple[int, ...] | None = None
    sinks: bool = False

    def hidden(self) -> Tensor:
        """[query, key]"""
        position = torch.arange(self.seq, device=self.device)
        distance = position[:, None] - position
        lengths = torch.tensor(self.documents or [self.seq], device=self.device)
        document = torch.repeat_interleave(lengths)
        hidden = (distance.abs() >= (self.window or self.seq)) | (document[:, None] != document)
        return hidden | (distance < 0) if self.causal else hidden

    def solved(self) -> tuple[list[Tensor], Tensor | None, list[Tensor]]:
        """The whole Q, K, V and dO; the sinks; and O, dQ, dK and dV in float64."""
        with _solving:
            return _solved(self)

    def run(self, plan: ContextParallel, training: bool) -> list[Tensor]:
        """This rank's O and, in training, its gradients."""
        inputs, sinks, _ = self.solved()
        q, k, v, d_o = map(plan.shard, inputs)
        leaves = [x.requires_grad_(training) for x in (q, k, v)]
        out = plan.attention(q, k, v, sinks=sinks)
        return [out.detach(), *(torch.autograd.grad(out, leaves, d_o) if training else ())]


@functools.lru_cache(maxsize=2)
def _solved(case: Case) -> tuple[list[Tensor], Tensor | None, list[Tensor]]:
    generator = torch.Generator().manual_seed(0)
    inputs = [
        torch.randn(case.batch, case.seq, *shape, generator=generator).to(case.device, case.dtype)
        for shape in case.head_shapes
    ]
    heads, dim = case.head_shapes[0]
    sinks = torch.randn(heads, generator=generator).to(case.device) if case.sinks else None
    q, k, v, d_o = (x.transpose(0, 1) for x in inputs)
    o, _, *gradients = plain_attention((q, k, v), d_o, case.hidden(), dim**-0.5, sinks)
    synchronize(case.device)  # other ranks' streams read them
    return inputs, sinks, [x.transpose(0, 1) for x in (o, *gradients)]


def _error(job: Job, spec: str, case: Case, training: bool) -> tuple[float, str]:
    """On this rank: the largest difference, over its tensor's largest true value or 1."""
    plan = job.plan(spec, window=case.window, documents=case.documents, training=training)
    errors = [
        float((mine - plan.shard(true)).abs().max() / true.abs().max().clamp(min=1))
        for mine, true in zip(case.run(plan, training), case.solved()[2], strict=False)
        if mine.numel()
    ]
    return math.inf if any(map(math.isnan, errors)) else max(errors, default=0.0), plan.algorithm


def _errors(job: Job, spec: str, cases: list[Case]) -> list[tuple[float, str]]:
    try:
        return [_error(job, spec, case, training=True) for case in cases]
    except InputError:  # it may have no backward pass
        return [_error(job, spec, case, training=False) for case in cases]


def check(job: Job) -> None:
    seq = job.workload["seq"]
    if seq > MOST_TOKENS:
        raise InputError(f"the check takes --seq {MOST_TOKENS} at most, not {seq}")
    plain = Case(seq, job.workload["batch"], tuple(job.head_shapes()), job.dtype, job.device)
    documents = tuple(n for n in (seq // 3, 1, seq - seq // 3 - 1) if n)
    cases = [
        plain,
        dataclasses.replace(plain, window=seq // 4 + 1, documents=documents, sinks=True),
    ]
    tolerance = _core.tolerance(job.shape(), job.workload["dtype"])
    results: list[Json] = []
    for spec in job.specs():
        try:
            errors, algorithms = zip(*_errors(job, spec, cases), strict=True)
        except InputError as refusal:
            results.append(infeasible(spec, refusal))
            continue
        (error,) = job.largest([max(errors)])
        results.append(
            {
                "algorithm": algorithms[0],
                "feasible": True,
                "max_error": error if math.isfinite(error) else None,
                "tolerance": tolerance,
                "check_passed": error <= tolerance,
            }
        )
    columns = {
        "check": lambda x: "passed" if x["check_passed"] else "FAILED",
        "error": lambda x: "not finite" if x["max_error"] is None else f"{x['max_error']:.1e}",
        "algorithm": lambda x: x["algorithm"],
    }
    job.print_results(results, columns)
    if failed := [x["algorithm"] for x in results if x["feasible"] and not x["check_passed"]]:
        raise RunError(f"past the tolerance of {tolerance:.1e}: {', '.join(failed)}")
