"""What a new pack costs a rank: `replan`, and all that the first `attention` does before kernels.

Run it with the package on the path: PYTHONPATH=build/python python3 benchmarks/python/new_pack.py
"""

import argparse
import functools
import itertools
import multiprocessing
import random
import statistics
import time
from collections.abc import Callable
from multiprocessing.queues import Queue
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from attn2d import _core
from attn2d.torch import ContextParallel, choice, settings
from attn2d.torch.attention_op import Operands
from attn2d.torch.kernels import Kernels
from attn2d.torch.kernels.family import CallMask, Family, Use
from attn2d.torch.one_device import LoneRank
from attn2d.torch.peers import Peers

HEADS, KV_HEADS, HEAD_DIM = 64, 8, 128
SPECS = ("attn2d-packed", "attn2d-plus", "usp", "ring-zigzag")
CLUSTER: dict[str, Any] = {"topology": "dgx-h100", "dtype": torch.bfloat16, "device": "cpu"}
CHOICES: dict[object, Any] = {}  # which the first rank of a job sends to the others
LENGTHS: dict[str, Callable[[random.Random], float]] = {
    "uniform": lambda draw: draw.random(),
    "log-normal": lambda draw: draw.lognormvariate(0, 2),
    "Pareto": lambda draw: draw.paretovariate(1),
}


class AsOnAGpu(Kernels):
    """Cuts blocks as FlashAttention takes them. No call is run."""

    def __init__(self, use: Use, name: str) -> None:
        super().__init__(use, name)
        self.cuts = [_core.varlen_kernels()]
        self.calls = "stock-varlen"

    def family_for(self, mask: CallMask) -> Family:
        return self.families[0]


def draw_pack(documents: int, seq: int, lengths: str, seed: int) -> list[int]:
    draw = random.Random(seed)
    weights = [LENGTHS[lengths](draw) for _ in range(documents)]
    scale = (seq - documents) / sum(weights)
    pack = [1 + int(weight * scale) for weight in weights]
    pack[0] += seq - sum(pack)
    return pack


def planning_s(spec: str, packs: list[list[int]], rank: int, ranks: int) -> list[float]:
    """Processor time for each pack after the first, on one rank of a job that does not exist."""
    times_s = []
    with LoneRank(rank, ranks) as group:
        Peers.of(group).choices = CHOICES
        shards = None if spec in ("auto", "attn2d-packed") else "zigzag"
        shape = (sum(packs[0]), HEADS, KV_HEADS, HEAD_DIM)
        cp = ContextParallel(*shape, group, spec, documents=packs[0], shards=shards, **CLUSTER)
        q, kv = (
            torch.zeros(()).expand(1, len(cp.positions), n, HEAD_DIM) for n in (HEADS, KV_HEADS)
        )
        operands = Operands(q, kv, kv, None, None, None, None, None, None, 1.0, 0.0, 0, 0)
        for pack in packs:
            start_s = time.thread_time()
            cp = cp.replan(documents=pack)
            cp._call(operands, True)
            times_s.append(time.thread_time() - start_s)
    return times_s[1:]


def print_planning(ranks: int, documents: int, count: int) -> None:
    print(f"\n{ranks} ranks: the slowest of 4 ranks, in ms, as median / most of {count} packs")
    specs = ("auto", *SPECS) if ranks <= 64 else SPECS  # its searches would take minutes
    print("tokens a rank, lengths", *specs, sep=" | ")
    CHOICES.clear()
    for tokens, lengths in itertools.product((2048, 8192, 32768), LENGTHS):
        cells = []
        for spec in specs:
            packs = [draw_pack(documents, tokens * ranks, lengths, n) for n in range(count + 1)]
            by_rank = []
            for rank in range(0, ranks, ranks // 4 | 1):
                choice._schedule.cache_clear()  # ranks are processes, which share nothing
                by_rank.append(planning_s(spec, packs, rank, ranks))
            slowest_s = [max(each) for each in zip(*by_rank, strict=True)]
            cells.append(f"{1e3 * statistics.median(slowest_s):.1f} / {1e3 * max(slowest_s):.1f}")
        print(f"{tokens}, {lengths}", *cells, sep=" | ")


def agree(port: int, rank: int, ranks: int, rounds: int, times_s: "Queue[float]") -> None:
    peers = Peers(dist.ProcessGroup(dist.TCPStore("127.0.0.1", port), rank, ranks))
    arguments = {"documents": draw_pack(500, 1 << 19, "log-normal", 0)}
    for _ in range(2):  # the first time, ranks wait for the others to start
        start_s = time.perf_counter()
        for _ in range(rounds):
            peers.agree(arguments, "", None, lambda _: {}, pure=True)
    times_s.put((time.perf_counter() - start_s) / rounds)


def print_agreement(ranks: int, rounds: int = 200) -> None:
    """Real processes, and a TCPStore in this one."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    fork = multiprocessing.get_context("fork")
    times_s: Queue[float] = fork.Queue()
    for rank in range(ranks):
        fork.Process(target=agree, args=(store.port, rank, ranks, rounds, times_s)).start()
    start_s = time.process_time()
    round_s = max(times_s.get() for _ in range(ranks))
    store_s = (time.process_time() - start_s) / (2 * rounds * ranks)
    print(f"{ranks} processes: {1e3 * round_s:.2f} ms a round; store {1e6 * store_s:.0f} us a rank")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=500)
    parser.add_argument("--packs", type=int, default=5)
    parser.add_argument("--ranks", type=int, nargs="*", default=[64, 512])
    parser.add_argument("--processes", type=int, nargs="*", default=[2, 8])
    flags = parser.parse_args()
    for processes in flags.processes:
        print_agreement(processes)
    torch.set_num_threads(1)
    with mock.patch.object(settings, "choose_kernels", functools.cache(AsOnAGpu)):
        for ranks in flags.ranks:
            print_planning(ranks, flags.documents, flags.packs)


if __name__ == "__main__":
    main()
