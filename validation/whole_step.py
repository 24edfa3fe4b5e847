#!/usr/bin/env python3
"""Regenerates the tables on whole steps in docs/choosing.md: a plan against Megatron-LM."""

import json
import random
import tempfile
from collections.abc import Callable
from itertools import pairwise, product
from statistics import geometric_mean

from choosing import rewrite_page
from choosing_packed import BIN_COUNTS, BIN_ENDS
from simulator import Json, Simulator, markdown_table, script_parser

SEQ, BATCH = 256 << 10, 16
TOPOLOGIES = ("dgx-h100", "ethernet-a100")
SEEDS = (1, 2, 3)
STOCK = "ring-zigzag,ulysses,usp,allgather,megatron-tp,megatron-sp"
Packs = list[list[int]]


def from_histogram(draw: random.Random) -> int:
    ((low, high),) = draw.choices(list(pairwise(BIN_ENDS)), BIN_COUNTS)
    return draw.randint(low + 1, high)


LENGTHS: dict[str, Callable[[random.Random], int]] = {
    "MagiAttention's": from_histogram,
    "log-normal": lambda draw: min(SEQ, 1 + int(draw.lognormvariate(7, 2))),
    "under 8K": lambda draw: draw.randint(1, 8192),
}


def draw_step(length: Callable[[random.Random], int], seed: int) -> Packs:
    """A document that overflows is cut, and its rest opens the next pack."""
    draw, rest = random.Random(seed), 0
    packs: Packs = [[] for _ in range(BATCH)]
    for pack in packs:
        room = SEQ
        while room > 0:
            rest = rest or length(draw)
            pack.append(min(rest, room))
            rest, room = rest - pack[-1], room - pack[-1]
    return packs


def plan(simulator: Simulator, topology: str, packs: Packs, **flags: object) -> Json:
    job = {"model": "llama-3.1-8b", "gpus": 64, "batch": len(packs), "framework": "megatron"}
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(packs, file)
        file.flush()
        return simulator.run("plan", topology=topology, packs=file.name, **job, **flags)


def step_times(simulator: Simulator, topology: str, packs: Packs) -> list[float]:
    """The plan's, and then those of the table's columns."""

    def stock_s(packs: Packs, **flags: object) -> float:
        return float(plan(simulator, topology, packs, algorithm=STOCK, **flags)["launch"]["step_s"])

    def joined(count: int) -> Packs:
        return [[n for pack in packs[i : i + count] for n in pack] for i in range(0, BATCH, count)]

    report = plan(simulator, topology, packs)
    ours = report["results"][0]
    stock = min(stock_s(packs), report["launch"]["step_s"])
    longer = min(stock, *(stock_s(joined(count)) for count in (2, 4)))
    times = [stock, longer, stock_s(packs, dynamic_cp="yes"), ours["compute_only_s"]]
    return [ours["step_s"], *times]


def lead_row(simulator: Simulator, topology: str, name: str) -> list[str]:
    runs = [step_times(simulator, topology, draw_step(LENGTHS[name], seed)) for seed in SEEDS]
    cells = [f"`{topology}`", name, f"{geometric_mean(run[0] for run in runs):.1f} s"]
    for column in range(1, len(runs[0])):
        ratios = [run[column] / run[0] for run in runs]
        cells.append(f"{geometric_mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    print(" | ".join(cells), flush=True)
    return cells


def worth_table(simulator: Simulator) -> str:
    lengths = ("8K", "32K", "128K", "1M")
    rows = []
    for topology, model in product(TOPOLOGIES, ("llama-3.1-8b", "llama-3.1-70b")):
        rows.append([f"`{topology}`", f"`{model}`"])
        for seq in lengths:
            report = simulator.run("plan", topology=topology, model=model, gpus=64, seq=seq)
            ours, stock = report["results"][0], report["launch"]
            rows[-1].append(f"{stock['step_s'] / ours['step_s']:.2f}" if stock else "-")
    return markdown_table(["Cluster", "Model", *lengths], rows)


def main() -> None:
    simulator = script_parser(__doc__).parse_args().simulator
    header = [
        "Cluster",
        "Lengths",
        "The plan",
        "Stock",
        "Stock, on longer packs",
        "Dynamic",
        "Bound",
    ]
    rows = [lead_row(simulator, topology, name) for name in LENGTHS for topology in TOPOLOGIES]
    rewrite_page(
        "whole_step.py", {"step": markdown_table(header, rows), "worth": worth_table(simulator)}
    )


if __name__ == "__main__":
    main()
