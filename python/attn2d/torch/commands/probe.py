"""`probe`: times what the C++ probe asks for, through the replay that attention runs."""

import json
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.commands.job import Job
from attn2d.torch.replay import Replay
from attn2d.torch.replay.streams import Pass, run_pass
from attn2d.torch.tensors import wide_type
from attn2d.torch.transport import Wait


class _Executor:
    """As ProbeExecutor in schedule/measure/probe_series.hpp."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.series_noted = -1

    def pass_seconds(self, schedule: _core.Schedule) -> tuple[float, float]:
        start, device = self._starter(schedule), self.job.device
        forward_s, backward_s = self._seconds(
            lambda: run_pass(start(False), device), lambda: run_pass(start(True), device)
        )
        return forward_s, backward_s

    def stream_seconds(self, schedule: _core.Schedule, stream: int) -> float:
        start, on_gpu = self._starter(schedule), self.job.device.type == "cuda"
        forward = start(False)
        first, *others, _ = forward.indices  # barriers start and end a pass
        last = max(index for index in others if forward.steps[index].stream == stream)
        marks: list[Any] = []

        def run_and_mark(work: Pass, index: int) -> Wait | None:
            wait = work.run(index)
            if index not in (first, last):
                return wait
            if wait is not None:
                wait()
            if on_gpu:
                marks.append(torch.cuda.Event(enable_timing=True))  # type: ignore[no-untyped-call]
                marks[-1].record()
            else:
                marks.append(time.perf_counter())
            return None

        def run() -> None:
            marked = Pass(forward.steps, forward.indices, partial(run_and_mark, start(False)))
            run_pass(marked, self.job.device)

        self._seconds(run)
        pairs = zip(marks[2::2], marks[3::2], strict=True)  # after the warm-up
        spans = [begin.elapsed_time(end) / 1e3 if on_gpu else end - begin for begin, end in pairs]
        return statistics.median(self.job.largest(spans))

    def gemm_seconds(self, side: int, repeats: int) -> float:
        a, b, c = (self.job.random(side, side) for _ in range(3))
        return self._seconds(lambda: [torch.mm(a, b, out=c) for _ in range(repeats)])[0]

    def on_progress(self, rows: str, done: int, series: int) -> None:
        self.job.write_record(json.loads(rows))  # so that they outlive whatever ends the job
        if done > self.series_noted:
            self.job.note(f"probe: series {done + 1} of {series}")
        self.series_noted = done

    def _seconds(self, *phases: Callable[[], object]) -> list[float]:
        self.job.seconds(*phases, iterations=1)  # connects, or loads the kernels
        return self.job.seconds(*phases)

    def _starter(self, schedule: _core.Schedule) -> Callable[[bool], Pass]:
        """What sets up a pass on random inputs, given whether it is the backward pass."""
        job = self.job
        has_collectives = job.peers.has_collectives(job.device)
        replay = Replay(schedule, job.rank, job.kernels, None, has_collectives, False, ())
        communicators = job.peers.agree_and_connect({}, "", replay.plan.routes, job.device)
        types = {False: job.dtype, True: wide_type(job.dtype)}
        inputs = [
            {index: job.random(elements).to(types[wide]) for index, elements, wide in given}
            for given in replay.plan.given
        ]
        tensors: dict[int, torch.Tensor] = {}
        scale = job.workload["head_dim"] ** -0.5

        def start(backward: bool) -> Pass:
            tensors.update(inputs[backward])
            return replay.make_pass(backward, tensors, scale, communicators)

        return start


def probe(job: Job) -> None:
    if len(set(job.ranks_by_node)) > 1:
        raise InputError("the probe needs as many ranks on every node, with neighbouring numbers")
    free_bytes = int(-job.largest([-job.memory_bytes()[0]])[0])
    use = (job.shape(), job.workload["dtype"], job.kernels.cuts[0])
    on_gpu = job.device.type == "cuda"
    rows = json.loads(_core.probe(*use, free_bytes, job.arguments.longest, on_gpu, _Executor(job)))
    job.write_record(rows)
    job.note(f"probe: wrote {len(rows)} measurements to {job.arguments.out}")
