"""`check`: every algorithm against dense attention in float64."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from attn2d.errors import InputError, RunError
from attn2d.torch.commands.job import Job, infeasible
from attn2d.torch.context_parallel import ContextParallel
from attn2d.torch.peers import Json

MOST_TOKENS = 8192  # the reference holds one head's scores


@dataclass
class _Case:
    window: int | None
    documents: list[int] | None
    inputs: list[Tensor]  # the whole Q, K, V and dO
    sinks: Tensor | None
    expected: list[Tensor]  # O, dQ, dK and dV


def _case(job: Job, window: int | None, documents: list[int] | None, with_sinks: bool) -> _Case:
    seq, heads = job.workload["seq"], job.workload["heads"]
    generator = torch.Generator().manual_seed(0)
    inputs = [
        torch.randn(job.workload["batch"], seq, *shape, generator=generator).to(
            job.device, job.dtype
        )
        for shape in job.head_shapes()
    ]
    sinks = torch.randn(heads, generator=generator).to(job.device) if with_sinks else None

    position = torch.arange(seq, device=job.device)
    distance = position[:, None] - position
    document = torch.repeat_interleave(torch.tensor(documents or [seq], device=job.device))
    hidden = (distance < 0) | (distance >= (window or seq)) | (document[:, None] != document)
    q, k, v = (x.double().requires_grad_() for x in inputs[:3])
    out = torch.empty_like(inputs[3], dtype=torch.float64)
    for head in range(heads):
        kv_head = head * k.shape[2] // heads
        scores = q[:, :, head] @ k[:, :, kv_head].mT / math.sqrt(q.shape[3])
        scores = scores.masked_fill(hidden, -math.inf)
        total = scores.logsumexp(2, keepdim=True)
        total = total if sinks is None else total.logaddexp(sinks[head].double())
        result = (scores - total).exp() @ v[:, :, kv_head]
        torch.autograd.backward(result, inputs[3][:, :, head].double())
        out[:, :, head] = result.detach()
    gradients = [x.grad for x in (q, k, v) if x.grad is not None]
    return _Case(window, documents, inputs, sinks, [out, *gradients])


def _error(plan: ContextParallel, case: _Case) -> float:
    """On this rank: the largest difference, over its tensor's largest true value or 1."""
    q, k, v, d_o = (plan.shard(x) for x in case.inputs)
    leaves = [x.requires_grad_() for x in (q, k, v)]
    out = plan.attention(q, k, v, sinks=case.sinks)
    found = (out.detach(), *torch.autograd.grad(out, leaves, d_o))
    errors = [
        float((mine - plan.shard(true)).abs().max() / true.abs().max().clamp(min=1))
        for mine, true in zip(found, case.expected, strict=True)
        if mine.numel()
    ]
    return math.inf if any(map(math.isnan, errors)) else max(errors, default=0.0)


def check(job: Job) -> None:
    seq = job.workload["seq"]
    if seq > MOST_TOKENS:
        raise InputError(f"the check takes --seq {MOST_TOKENS} at most, not {seq}")
    documents = [n for n in (seq // 3, 1, seq - seq // 3 - 1) if n]
    cases = [_case(job, None, None, False), _case(job, seq // 4 + 1, documents, True)]
    # As attn2drun's: rounding grows with the number of partial results that are merged.
    tolerance = max(torch.finfo(job.dtype).eps / 2 * (6 + math.sqrt(job.ranks)), 1e-4)
    results: list[Json] = []
    for spec in job.specs():
        try:
            plans = [job.plan(spec, window=case.window, documents=case.documents) for case in cases]
            (error,) = job.largest([max(map(_error, plans, cases))])
        except InputError as refusal:
            results.append(infeasible(spec, refusal))
            continue
        results.append(
            {
                "algorithm": plans[0].algorithm,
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
