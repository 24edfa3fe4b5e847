"""`probe`: transfers and kernels over a range of sizes, through the code that attention runs."""

import math
import statistics
import time
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.commands.job import HEAD_FIELDS, Job
from attn2d.torch.kernels.family import CallMask
from attn2d.torch.peers import Json
from attn2d.torch.replay.streams import COMPUTE, Pass, run_pass

TRANSFERS = ("send-recv", "all-gather", "reduce-scatter", "all-reduce", "all-to-all")
SMALLEST_BYTES = 1024
LARGEST_BYTES = 1 << 30
FEWEST_TOKENS = 32
LARGEST_GEMM_SIDE = 16384
MOST_REPEATS = 2048
TRANSFER_STREAM = COMPUTE + 1


@dataclass(frozen=True)
class _Operation:
    row: Json  # of the record, without its time
    run: Callable[[], object]


def _counts(most: int) -> list[int]:
    """2, 4, 16, 64 and so on, and `most`."""
    return [n for n in (2, *(4**i for i in range(1, 8))) if n < most] + [most] * (most > 1)


def _sizes(first: int, factor: int, last: int) -> Iterator[int]:
    yield first
    while (first := first * factor) <= last:
        yield first


def _repeat(run: Callable[[], object], count: int) -> None:
    for _ in range(count):
        run()


class _Probe:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.rows: list[Json] = []
        # No tensor is larger, since an operation holds several.
        (least_free,) = job.largest([-job.memory_bytes()[0]])
        self.most_bytes = min(LARGEST_BYTES, int(-least_free) // 16)
        self.dtype = {"dtype": job.workload["dtype"]}
        widest = max(heads * dim for heads, dim in job.head_shapes())
        self.most_tokens = self.most_bytes // (job.workload["batch"] * widest * job.dtype.itemsize)

    def repeats_for(self, time_s: float) -> int:
        """Enough back to back that the start hardly counts."""
        return max(1, min(int(self.job.arguments.longest / time_s), MOST_REPEATS))

    def series(self, make: Callable[[int], _Operation], sizes: Iterator[int]) -> tuple[int, Json]:
        """Grows until one operation takes --longest. Returns the last size but one, and its row."""
        points: list[tuple[int, Json]] = []
        for size in sizes:
            operation = make(size)
            if not points:
                operation.run()  # connects, or loads the kernel
            (trial_s,) = self.job.seconds(operation.run, iterations=1)
            repeats = self.repeats_for(trial_s)
            time_s = self.job.seconds(partial(_repeat, operation.run, repeats))[0] / repeats
            points.append((size, operation.row | {"time_s": time_s}))
            del operation
            if time_s >= self.job.arguments.longest and len(points) > 1:
                break
        self.rows += [row for _, row in points]
        self.job.write_record(self.rows)  # so that they outlive whatever ends the job
        return points[-2:][0]

    def transfer(self, op: str, nodes: int, per_node: int, size_bytes: int) -> _Operation:
        """Among the first ranks of so many nodes. Bytes are as in nccl-tests' size column.

        The other nodes form such groups too, and all run at once, as they do in a job.
        """
        job, size = self.job, nodes * per_node
        row = {"op": op, "bytes": size_bytes, "nodes": nodes, "gpus_per_node": per_node}
        row |= {**self.dtype, "staged": False}
        node = job.ranks_by_node[0]
        firsts = range(0, (len(job.ranks_by_node) - nodes + 1) * node, nodes * node)
        routes = [(TRANSFER_STREAM, first, node if per_node == 1 else 1, size) for first in firsts]
        link = next(iter(job.peers.communicators(routes, job.device).values()), None)
        if link is None:
            return _Operation(row, lambda: None)
        given = torch.zeros(size_bytes // job.dtype.itemsize, dtype=job.dtype, device=job.device)
        taken = torch.empty_like(given)
        out, into = given.chunk(size), taken.chunk(size)
        after = [(link.backend.rank() + hop) % size for hop in range(1, size)]
        runs: dict[str, Callable[[], object]] = {
            "send-recv": lambda: link.exchange([(after[0], given)], [(after[-1], taken)])(),
            "all-gather": lambda: link.all_gather([taken], [out[0]])(),
            "reduce-scatter": lambda: link.reduce_scatter([into[0]], [given])(),
            "all-reduce": lambda: link.backend.allreduce([given]).wait(),
            "all-to-all": lambda: link.exchange_pieces(
                [(peer, out[peer]) for peer in after], [(peer, into[peer]) for peer in after[::-1]]
            )(),
        }
        return _Operation(row, runs[op])

    def attend(self, op: str, mask: str, keys_per_query: int, queries: int) -> _Operation:
        job, keys = self.job, queries * keys_per_query
        batch, shape = job.workload["batch"], {name: job.workload[name] for name in HEAD_FIELDS}
        kind = _core.CallKind.CAUSAL if mask == "causal" else _core.CallKind.FULL
        offsets = torch.tensor([[0, queries], [0, keys]], dtype=torch.int32, device=job.device)
        call = CallMask(kind, 0, True, offsets[0], offsets[1], queries, keys, None)
        family = job.kernels.family_for(call) or job.kernels.leader()
        lengths = zip((queries, keys, keys, queries), job.head_shapes(), strict=True)
        q, k, v, d_o = (job.random(tokens, batch, *heads) for tokens, heads in lengths)
        row = {"op": op, "queries": queries, "keys": keys, "batch": batch, **shape}
        row |= {**self.dtype, "mask": mask}
        scale = shape["head_dim"] ** -0.5
        forward = partial(family.forward, call, (q, k, v), scale)
        if op == "attend":
            return _Operation(row, forward)
        return _Operation(row, partial(family.backward, call, (q, k, v), (d_o, *forward()), scale))

    def memory_pass(self, op: str, tokens: int) -> _Operation:
        shape = (tokens, self.job.workload["batch"], *self.job.head_shapes()[3])
        source, target = self.job.random(*shape), self.job.random(*shape)
        source_lse, target_lse = (self.job.random(*shape[:3], 1).float() for _ in range(2))
        # All but a copy read their target too.
        passes: dict[str, tuple[int, Callable[[], object]]] = {
            "copy": (2 * source.nbytes, lambda: target.copy_(source)),
            "accumulate": (3 * source.nbytes, lambda: target.add_(source)),
            "merge": (
                3 * (source.nbytes + source_lse.nbytes),
                lambda: target.float().lerp_(
                    source.float(), torch.sigmoid(source_lse - target_lse)
                ),
            ),
        }
        return _Operation({"op": op, "bytes": passes[op][0], **self.dtype}, passes[op][1])

    def gemm(self, side: int) -> _Operation:
        a, b, c = (self.job.random(side, side) for _ in range(3))
        row = {"op": "gemm", "m": side, "n": side, "k": side, **self.dtype}
        return _Operation(row, lambda: torch.mm(a, b, out=c))

    def beside(self, runs: dict[int, tuple[_Operation, float]], timed: int) -> float:
        """The time of one stream's operation while the other's keeps running."""
        job, cuda = self.job, self.job.device.type == "cuda"
        repeats = self.repeats_for(runs[timed][1])
        marks: list[Any] = []

        def mark() -> None:
            if cuda:
                marks.append(torch.cuda.Event(enable_timing=True))  # type: ignore[no-untyped-call]
                marks[-1].record()
            else:
                marks.append(time.perf_counter())

        def step(stream: int, run: Callable[[], object] | None = None) -> Any:  # noqa: ANN401
            work = partial(_repeat, run or runs[stream][0].run, 1)
            return types.SimpleNamespace(
                stream=stream, waits=[], awaited=False, route=None, run=work
            )

        (other,) = runs.keys() - {timed}
        outlasting = int(min(2 + 2 * repeats * runs[timed][1] / runs[other][1], 4096))
        # In turns, since a GPU's streams are fed by one thread.
        turns = [(i / repeats, step(timed)) for i in range(repeats)]
        turns += [(2 * i / outlasting, step(other)) for i in range(outlasting)]
        turns += [(at, step(timed, mark)) for at in (-1.0, 1 - 0.5 / repeats)]
        steps = [each for _, each in sorted(turns, key=lambda turn: turn[0])]
        job.seconds(
            lambda: run_pass(Pass(steps, range(len(steps)), lambda i: steps[i].run()), job.device)
        )
        spans = [
            start.elapsed_time(end) / 1e3 if cuda else end - start
            for start, end in zip(marks[::2], marks[1::2], strict=True)
        ]
        return statistics.median(job.largest(spans)) / repeats

    def overlap(self, shift: _Operation, shift_row: Json, kernel: _Operation, row: Json) -> None:
        runs = {TRANSFER_STREAM: (shift, shift_row["time_s"]), COMPUTE: (kernel, row["time_s"])}
        self.rows.append(
            {"op": "overlap", "transfer": shift_row, "kernel": row}
            | {"transfer_s": self.beside(runs, TRANSFER_STREAM)}
            | {"kernel_s": self.beside(runs, COMPUTE)}
        )


def probe(job: Job) -> None:
    nodes, per_node = len(job.ranks_by_node), job.ranks_by_node[0]
    if set(job.ranks_by_node) != {per_node}:
        raise InputError("the probe needs as many ranks on every node, with neighbouring numbers")
    # Within one node, one rank on each of several nodes, and whole nodes. The last has every rank.
    groups = [(1, n) for n in _counts(per_node)]
    groups += [(n, each) for n in _counts(nodes) for each in sorted({1, per_node})]
    series = _Probe(job)
    shifts = {}
    for group in groups:
        job.note(f"probe: transfers on {group[0]} x {group[1]} ranks")
        for op in TRANSFERS:
            first = SMALLEST_BYTES * (1 if op == "send-recv" else group[0] * group[1])
            make = partial(series.transfer, op, *group)
            shifts[op] = series.series(make, _sizes(first, 4, series.most_bytes))

    job.note("probe: kernels")
    for op in ("attend-backward", "attend"):
        for mask, keys_per_query in (("causal", 1), ("full", 8), ("full", 1)):
            sizes = _sizes(FEWEST_TOKENS, 2, series.most_tokens // keys_per_query)
            attend = partial(series.attend, op, mask, keys_per_query)
            tokens, square_row = series.series(attend, sizes)
    for op in ("merge", "accumulate", "copy"):
        series.series(partial(series.memory_pass, op), _sizes(2, 4, series.most_tokens))
    largest_side = min(LARGEST_GEMM_SIDE, math.isqrt(series.most_bytes // job.dtype.itemsize))
    series.series(series.gemm, _sizes(64, 2, largest_side))
    if groups:
        size_bytes, shift_row = shifts["send-recv"]
        shift = series.transfer("send-recv", *groups[-1], size_bytes)
        series.overlap(shift, shift_row, attend(tokens), square_row)
    job.write_record(series.rows)
    job.note(f"probe: wrote {len(series.rows)} measurements to {job.arguments.out}")
