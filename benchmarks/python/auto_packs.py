"""How far algorithm="auto" is from each pack's best setting, by the analytic engine's times.

A pack's best is the winner of a whole plan for that pack alone, which takes seconds.
Run it with the package on the path: PYTHONPATH=build/python python3 benchmarks/python/auto_packs.py
"""

import argparse
import dataclasses
import functools
import logging
import math
import random
import statistics
import time
from typing import Any
from unittest import mock

import attn2d
import torch
from attn2d.simulator import FileText
from attn2d.torch import ContextParallel, choice, settings
from attn2d.torch.kernels import Kernels
from attn2d.torch.one_device import LoneRank
from new_pack import LENGTHS, draw_pack

RIVALS = {
    None: ["attn2d-packed", "attn2d-plus", "usp", "ulysses", "allgather"],
    "zigzag": ["attn2d-plus:layout=zigzag", "usp:layout=zigzag"],
}


@dataclasses.dataclass(frozen=True)
class Job:
    topology: str | None  # None is the guess for CPU hosts
    ranks: int
    tokens_a_rank: int
    heads: int = 32
    kv_heads: int = 8
    head_dim: int = 128
    window: int | None = None
    latent: tuple[int, int] | None = None
    shards: str | None = None

    def flags(self, pack: list[int]) -> dict[str, Any]:
        """For the simulator."""
        flags = {name: vars(self)[name] for name in ("ranks", "heads", "kv_heads", "head_dim")}
        flags |= {"seq": sum(pack), "documents": pack, "window": self.window, "engine": "analytic"}
        flags |= dict(zip(("latent_rank", "rotary_dim"), self.latent or (), strict=False))
        if self.topology:
            return flags | {"topology": self.topology, "calls": "stock-varlen"}
        hosts = FileText("guess", choice.guessed_topology(None, CPU_RANKS_A_HOST)[1])
        return flags | {"topology": hosts, "calls": "stock", "dtype": "fp32"}


CPU_RANKS_A_HOST = 2
JOBS = {
    "CPU hosts, 4": Job(None, 4, 2048, heads=8, kv_heads=2, head_dim=64),
    "dgx-h100, 32": Job("dgx-h100", 32, 4096),
    "dgx-h200, 4": Job("dgx-h200", 4, 16384),
    "dgx-a100, 8": Job("dgx-a100", 8, 8192),
    "dgx-h100, 64": Job("dgx-h100", 64, 8192, heads=64),
    "ethernet-a100, 32": Job("ethernet-a100", 32, 8192),
    "a100-4nic, 32, zigzag shards": Job("a100-4nic", 32, 8192, shards="zigzag"),
    "dgx-b200, 32, window": Job("dgx-b200", 32, 8192, window=4096),
    "dgx-h200, 32, latent": Job("dgx-h200", 32, 4096, 32, 32, 192, latent=(512, 64)),
}


def mixed_packs(job: Job, count: int, seed: int) -> list[list[int]]:
    """From 1 to 500 documents, of totals that vary within one power of two."""
    draw = random.Random(f"{job} {seed}")
    packs = []
    for index in range(count):
        documents = round(500 ** ((index + draw.random()) / count))
        seq = int(job.ranks * job.tokens_a_rank * draw.uniform(0.55, 1))
        packs.append(draw_pack(documents, seq, draw.choice(list(LENGTHS)), draw.getrandbits(32)))
    draw.shuffle(packs)
    return packs


def best_s(job: Job, pack: list[int]) -> float:
    return (
        attn2d.plan(algorithm=RIVALS[job.shards], **job.flags(pack)).results[0].attention_s
        or math.inf
    )


def time_s(job: Job, spec: str, pack: list[int]) -> float:
    return attn2d.simulate(algorithm=spec, **job.flags(pack)).results[0].attention_s or math.inf


def gpu_kernels(*_: object) -> mock.Mock:
    """What the choice asks of them."""
    families = [mock.Mock(priced_as=name) for name in ("cudnn", "flash2")]
    return mock.Mock(calls="stock-varlen", families=families)


def chosen(job: Job, packs: list[list[int]]) -> tuple[list[str], list[float]]:
    """Each pack's spec, and the processor time of making its plan."""
    specs, times_s = [], []
    kernels = gpu_kernels if job.topology else functools.cache(Kernels)
    with mock.patch.object(settings, "choose_kernels", kernels), LoneRank(0, job.ranks) as group:
        dtype = torch.bfloat16 if job.topology else torch.float32
        arguments: dict[str, Any] = vars(job) | {"dtype": dtype, "device": "cpu"}
        del arguments["ranks"], arguments["tokens_a_rank"]
        with mock.patch.object(LoneRank, "ranks_per_node", CPU_RANKS_A_HOST):
            for pack in packs:
                start_s = time.process_time()
                cp = ContextParallel(sum(pack), group=group, documents=pack, **arguments)
                times_s.append(time.process_time() - start_s)
                specs.append(cp.algorithm)
    return specs, times_s


def summary(ratios: list[float]) -> str:
    mean = statistics.geometric_mean(ratios)
    return f"{mean:.3f} | {max(ratios):.2f} | {sum(x <= 1.05 for x in ratios)} of {len(ratios)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=12, help="for each job")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", nargs="*", choices=list(JOBS), default=list(JOBS))
    flags = parser.parse_args()
    logging.getLogger("attn2d").setLevel(logging.ERROR)
    print("job | mean | worst | within 5% | the same, had the first pack's choice stayed", end="")
    print(" | specs | the longest search, s")
    all_ratios, all_kept = [], []
    for name in flags.jobs:
        job = JOBS[name]
        packs = mixed_packs(job, flags.packs, flags.seed)
        specs, times_s = chosen(job, packs)
        ratios, kept = [], []
        for spec, pack in zip(specs, packs, strict=True):
            own_s = time_s(job, spec, pack)
            least_s = min(own_s, best_s(job, pack))
            ratios.append(own_s / least_s)
            kept.append(max(1, time_s(job, specs[0], pack) / least_s))
        cells = (summary(ratios), summary(kept), len(set(specs)), f"{max(times_s):.1f}")
        print(name, *cells, sep=" | ", flush=True)
        all_ratios += ratios
        all_kept += kept
    print("all", summary(all_ratios), summary(all_kept), sep=" | ")


if __name__ == "__main__":
    main()
