"""The same results while each stream in turn is slow, and new memory is full of NaN."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from unittest import mock

import torch
from attn2d.torch.replay import streams
from attn2d.torch.replay.memory import Memory
from torch import Tensor

from gpu_proof.accuracy import (
    GRID,
    MOST_ERROR_RATIO,
    Run,
    causal_case,
    current_run,
    error_ratios,
    prove,
)
from gpu_proof.faults import missing_wait
from gpu_proof.proof import Proof

RANKS = 4
# Between them they have every kind of transfer, on all three streams.
SPECS = (
    *("ring-zigzag", "lightseq", "allgather", "attn2d-no", "attn2d-o"),
    *(f"{GRID}:head-chunk=4", "usp:ulysses=2:pipe=2", "usp:ulysses=1:inner=2"),
)
# Of each step on the slow stream. It must outlast the host's work, or nothing would race.
DELAY_S = {"cuda": 0.005, "cpu": 0.002}
CYCLES_PER_S = 2e9  # near enough for any GPU


def runs_named(proof: Proof, name: str, slow_stream: int | None = None) -> list[Run]:
    return [Run(name, causal_case(proof), spec, slow_stream=slow_stream) for spec in SPECS]


@contextlib.contextmanager
def delays_and_nan() -> Iterator[None]:
    run_pass, new = streams.run_pass, Memory.new

    def run_slowly(work: streams.Pass, device: torch.device) -> None:
        slow_stream = current_run.get().slow_stream

        def run(index: int) -> Callable[[], None] | None:
            if work.steps[index].stream == slow_stream and device.type == "cuda":
                torch.cuda._sleep(int(DELAY_S["cuda"] * CYCLES_PER_S))  # type: ignore[no-untyped-call]
            elif work.steps[index].stream == slow_stream:
                time.sleep(DELAY_S["cpu"])
            return work.run(index)

        run_pass(dataclasses.replace(work, run=run), device)

    def poisoned(memory: Memory, elements: int, wide: bool) -> Tensor:
        return new(memory, elements, wide).fill_(math.nan)

    with (
        mock.patch.object(streams, "run_pass", run_slowly),
        mock.patch.object(Memory, "new", poisoned),
    ):
        yield


def run(proof: Proof) -> None:
    runs = runs_named(proof, "no stream is slow")  # the host is, while it builds cuDNN's plans
    for slow in range(3):
        runs += runs_named(proof, f"stream {slow} is slow", slow)
    with delays_and_nan():
        prove(proof, runs, RANKS)

    ratios: list[float] = []
    ring = runs_named(proof, "planted", slow_stream=1)[0]
    with missing_wait(), delays_and_nan():
        try:
            error_ratios([ring] * 3, RANKS, lambda _, ratio: ratios.append(ratio))
        except KeyError:  # on the CPU's threads, memory may be gone before a transfer starts
            ratios.append(math.inf)
    unnoticed = all(ratio <= MOST_ERROR_RATIO for ratio in ratios)
    proof.add("a planted missing wait is noticed", passed=not unnoticed)
