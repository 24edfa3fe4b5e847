#!/usr/bin/env python3
"""The processor time of attn2d.simulate and attn2d.plan, over all threads and child processes.

Run it with PYTHONPATH=build/python. Each figure is the least of a few calls.
"""

import os
import random
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import attn2d

LLAMA: dict[str, Any] = {"topology": "dgx-h100", "model": "llama-3.1-70b"}
PAPER: dict[str, Any] = {"topology": "ethernet64", "model": "175B"}
ALGORITHMS = ("ring-zigzag", "ulysses", "usp", "allgather", "attn2d-o", "attn2d-plus", "all")


def processor_s() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def least_s(calls: int, function: Callable[..., object], flags: dict[str, Any]) -> float:
    times = []
    for _ in range(calls):
        start = processor_s()
        function(**flags)
        times.append(processor_s() - start)
    return min(times)


def packs(count: int, tokens: int, median: int) -> list[list[int]]:
    """Documents of log-normal lengths, of which the last in each pack is cut."""
    draw = random.Random(0)
    drawn: list[list[int]] = [[] for _ in range(count)]
    for pack in drawn:
        while room := tokens - sum(pack):
            pack.append(min(room, 16 + int(median * draw.lognormvariate(0, 1.7))))
    return drawn


def main() -> None:
    warnings.simplefilter("ignore", attn2d.ReportWarning)
    print(f"On {len(os.sched_getaffinity(0))} cores. Analytic simulate, in ms:", *ALGORITHMS)
    for job in (*(LLAMA | {"ranks": ranks} for ranks in (8, 16, 32, 64)), PAPER | {"ranks": 64}):
        questions = (job | {"engine": "analytic", "algorithm": name} for name in ALGORITHMS)
        figures = (f"{1e3 * least_s(10, attn2d.simulate, flags):6.1f}" for flags in questions)
        print(*figures, *job.values(), flush=True)

    print("plan on 64 ranks, in s:")
    job = LLAMA | {"ranks": 64}
    plans = {"128K tokens": job, "1M, stock-varlen": job | {"seq": "1M", "calls": "stock-varlen"}}
    for count, tokens, median in (
        (1, 2**19, 400),
        (4, 2**19, 400),
        (8, 2**19, 400),
        (16, 2**17, 1500),
    ):
        drawn = packs(count, tokens, median)
        documents = sum(map(len, drawn)) // count
        plans[f"{count} x {tokens >> 10}K tokens in {documents} documents"] = job | {"packs": drawn}
    for label, flags in plans.items():
        print(f"{least_s(2, attn2d.plan, flags):6.2f} {label}", flush=True)


if __name__ == "__main__":
    main()
