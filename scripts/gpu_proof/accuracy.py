"""Runs a case on ranks that are threads, and holds its error to twice that of one plain call."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.commands.check import Case
from attn2d.torch.one_device import Mailboxes, run_as_threads
from attn2d.torch.peers import Json, Peers
from torch import Tensor

from gpu_proof.proof import Proof, one_plain_call
from gpu_proof.stream_model import Watcher

MOST_ERROR_RATIO = 2
GRID = "attn2d-plus:ulysses=1:layout=zigzag"


@dataclass(frozen=True)
class Run:
    name: str
    case: Case
    spec: str
    kernels: str = "auto"
    slow_stream: int | None = None  # for the order stage, which reads it from `current_run`


current_run: contextvars.ContextVar[Run] = contextvars.ContextVar("a rank's run")


def causal_case(proof: Proof, head_dim: int = 128, v_head_dim: int = 128) -> Case:
    """No number of ranks divides its tokens."""
    shapes = ((8, head_dim), (2, head_dim), (2, v_head_dim), (8, v_head_dim))
    return Case(2053 if proof.on_gpu else 133, 1, shapes, torch.bfloat16, proof.device)


def squares_of(tensors: Sequence[Tensor]) -> list[float]:
    return [float(x.double().square().sum()) for x in tensors]


def _relative_errors(squares: Sequence[float], case: Case) -> Tensor:
    """Root mean squares, of O and of each gradient that there is."""
    true = squares_of(case.solved()[2][: len(squares)])
    return (torch.tensor(squares) / torch.tensor(true)).sqrt()


@functools.cache
def _plain_errors(case: Case) -> Tensor:
    """No stock call has sinks, so a case with them is held to its twin without."""
    case = dataclasses.replace(case, sinks=False)
    (*qkv, d_o), _, expected = case.solved()
    leaves = [x.detach().requires_grad_() for x in qkv]
    hidden = case.hidden() if case.window or case.documents else None
    out = one_plain_call(leaves[0], leaves[1], leaves[2], case.causal, hidden)
    found = (out.detach(), *torch.autograd.grad(out, leaves, d_o))
    squares = squares_of([mine - true for mine, true in zip(found, expected, strict=True)])
    return _relative_errors(squares, case)


def _own_squares(group: dist.ProcessGroup, run: Run, training: bool) -> list[float]:
    case = run.case
    (heads, head_dim), (kv_heads, _), (_, v_head_dim), _ = case.head_shapes
    plan = ContextParallel(
        *(case.seq, heads, kv_heads, head_dim, group, run.spec),
        *(case.causal, case.window, case.documents),
        v_head_dim=v_head_dim,
        dtype=case.dtype,
        device=case.device,
        training=training,
        kernels=run.kernels,
    )
    results = zip(case.run(plan, training), case.solved()[2], strict=False)
    return squares_of([mine - plan.shard(true) for mine, true in results])


def error_ratio(case: Case, squares: Sequence[float]) -> float:
    """From summed squares: the error over one plain call's, for the worst of O, dQ, dK and dV."""
    return float((_relative_errors(squares, case) / _plain_errors(case)[: len(squares)]).max())


def error_ratios(
    runs: Sequence[Run],
    ranks: int,
    report: Callable[[Run, float], object],
    watcher: Watcher | None = None,
) -> None:
    """Reports each run's error_ratio.

    With a `watcher` each thread enters it, and the threads take turns, so it needs no lock.
    """
    for run in runs:
        _plain_errors(run.case)  # once, before the threads start
    mailboxes = Mailboxes()

    def judge(run: Run, by_rank: list[list[float]]) -> Json:
        report(run, error_ratio(run.case, [sum(x) for x in zip(*by_rank, strict=True)]))
        return {}

    def work(group: dist.ProcessGroup) -> None:
        with contextlib.ExitStack() as watched:
            if watcher is not None:
                watched.enter_context(mailboxes.changed)
                watched.enter_context(watcher())
            for run in runs:
                current_run.set(run)
                try:
                    squares = _own_squares(group, run, training=True)
                except InputError:  # it may have no backward pass
                    squares = _own_squares(group, run, training=False)
                Peers.of(group).agree({}, "", squares, functools.partial(judge, run))

    # The same threads serve all runs, since each builds cuDNN's plans for itself.
    run_as_threads(ranks, runs[0].case.device, work, mailboxes)


def prove(proof: Proof, runs: Sequence[Run], ranks: int, watcher: Watcher | None = None) -> None:
    def report(run: Run, ratio: float) -> None:
        proof.add(f"{run.name}: {run.spec}", passed=ratio <= MOST_ERROR_RATIO, error_ratio=ratio)

    with proof.trying(runs[0].name):
        error_ratios(runs, ranks, report, watcher)
