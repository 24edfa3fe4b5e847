#!/usr/bin/env python3
"""Times whole training steps of a small Llama in pairs, and predicts each pair's ratio.

cores: one rank a core. Pooled steps against plain DDP's, and keeping attention against not.
links: 8 ranks of the test bed. Pooled steps with the cost model's choice against ring-zigzag.

Each rank draws one document of log-normal length a step. The predictions come from a probe of the
same ranks. Exits with 1 if a ratio misses its target, or its prediction by over 15%.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from comparison import simulate
from network import Cluster, enter_sandbox
from testbed import BUILD, RATE_BITS_PER_S

MOST_ERROR = 0.15
SIGMA = 1.5  # of the logarithm of a length; web text's is between 1 and 2
SIZES = {"num_attention_heads": 4, "num_key_value_heads": 4, "head_dim": 64, "hidden_size": 256}
SIZES |= {"num_hidden_layers": 2, "intermediate_size": 512, "vocab_size": 256}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=("cores", "links"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--median", type=int, help="length of a document (default: 512, or 256)")
    flags = parser.parse_args()
    if flags.where == "links":
        enter_sandbox()  # it starts this program again, so import what is slow only there

import attn2d  # noqa: E402
import torch  # noqa: E402
import torch.distributed as dist  # noqa: E402
import transformers  # noqa: E402
from attn2d.torch import commands  # noqa: E402
from attn2d.torch.choice import guessed_topology  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from gloo_ranks import run_ranks  # noqa: E402

CONFIGURATION = transformers.AutoConfig.for_model("llama", **SIZES)
Steps = list[list[int]]  # for each step, each replica's length


@dataclass(frozen=True)
class Way:
    name: str
    algorithm: str | None = None  # None is plain DDP
    pools: bool = True
    checkpoints: bool = False
    keeps: bool = False


def drawn(steps: int, replicas: int, usual_median: int, longest_over_median: int) -> Steps:
    draw, median = random.Random(flags.seed), flags.median or usual_median
    longest = median * longest_over_median
    lengths = (median * draw.lognormvariate(0, SIGMA) for _ in range(steps * replicas))
    flat = [min(max(round(x), 8), longest) for x in lengths]
    return [flat[i : i + replicas] for i in range(0, len(flat), replicas)]


def trainer_for(way: Way, topology: Path) -> Callable[[list[int]], tuple[float, str]]:
    """What runs a step on those lengths, and gives its seconds and its algorithm."""
    torch.manual_seed(0)
    maker: Any = transformers.AutoModelForCausalLM
    model = maker.from_config(CONFIGURATION).train()
    if way.checkpoints:
        model.gradient_checkpointing_enable()
    cp = None
    if way.algorithm:
        cp = parallelize(model, None, way.algorithm, topology=topology, keep_attention=way.keeps)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def step(lengths: list[int]) -> tuple[float, str]:
        ids = torch.arange(lengths[dist.get_rank() % len(lengths)])[None] % SIZES["vocab_size"]
        batch: dict[str, Any] = {"input_ids": ids, "labels": ids, "use_cache": False}
        dist.barrier()
        start = time.perf_counter()
        inputs = batch if cp is None else cp.pool(batch) if way.pools else cp.shard(batch)
        wrapped(**inputs).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        dist.barrier()
        return time.perf_counter() - start, str(cp.algorithm) if cp else "ring-zigzag"

    return step


def predicted_s(way: Way, lengths: list[int], algorithm: str, topology: Path) -> float:
    ranks = dist.get_world_size()
    layout: dict[str, Any] = {"ranks": ranks, "seq": lengths[0]}
    if way.pools:
        layout = {"ranks": 1, "dp": ranks, "pool": ranks, "packs": [[x] for x in lengths]}
    if way.algorithm is None:  # the step ends with its longest document
        layout = {"ranks": 1, "dp": ranks, "seq": max(lengths)}
    report = attn2d.simulate(
        topology=topology,
        model=topology.with_name("config.json"),
        algorithm=algorithm,
        recompute="full" if way.checkpoints else "none",
        keep_attention=way.keeps,
        **{"framework": "transformers", "zero": 0, "dtype": "fp32", **layout},
    )
    return float(report.results[0].step_s or "nan")


def compare(slow: Way, fast: Way, steps: Steps, target: float, topology: Path) -> bool:
    runs = {way: trainer_for(way, topology) for way in (slow, fast)}
    for lengths in steps:  # searches and connections come once in a run
        runs[fast](lengths)
    runs[slow](steps[0])
    # In turns, so that both meet the same noise.
    found = [{way: run(lengths) for way, run in runs.items()} for lengths in steps]
    if dist.get_rank() > 0:
        return True
    measured, predicted = (
        [sum(seconds(way, *pair) for pair in zip(steps, found, strict=True)) for way in runs]
        for seconds in (
            lambda way, _, step: step[way][0],
            lambda way, lengths, step: predicted_s(way, lengths, step[way][1], topology),
        )
    )
    ratio, expected = measured[0] / measured[1], predicted[0] / predicted[1]
    print(
        f"{fast.name}: {ratio:.2f} times as fast as {slow.name} (target {target}), predicted "
        f"{expected:.2f}. {len(steps)} steps took {measured[1]:.2f} and {measured[0]:.2f} s, "
        f"predicted {predicted[1]:.2f} and {predicted[0]:.2f}.",
        flush=True,
    )
    return ratio >= target and abs(expected / ratio - 1) <= MOST_ERROR


def calibrated(folder: Path) -> Path:
    base, probe, topology = (folder / x for x in ("base.toml", "probe.json", "calibrated.toml"))
    line = ["probe", "--backend", "cpu", "--model", f"{folder}/config.json", "--out", str(probe)]
    assert dist.group.WORLD is not None
    commands.run(commands.parse_arguments(line), dist.group.WORLD, torch.device("cpu"))
    if dist.get_rank() == 0:
        simulate(BUILD / "bin/attn2dsim", "calibrate", "--topology", base, "--out", topology, probe)
    dist.barrier()
    return topology


def serve(folder: Path) -> None:
    ranks, topology = dist.get_world_size(), calibrated(folder)
    pooled = Way("pooled", "auto")
    if flags.where == "links":
        pairs = [(Way("ring-zigzag", "ring-zigzag"), pooled, drawn(3, ranks, 256, 16), 2.0)]
    else:
        again = Way("recomputing it", "auto", pools=False, checkpoints=True)
        kept = Way("keeping attention", "auto", pools=False, checkpoints=True, keeps=True)
        pairs = [
            (Way("plain DDP"), pooled, drawn(20, ranks, 512, 8), 1.3),
            (again, kept, [[6144]] * 3, 1.15),
        ]
    met = [compare(*pair, topology) for pair in pairs]
    dist.barrier()
    sys.exit(not all(met))


def main() -> int:
    cluster, ranks = None, len(os.sched_getaffinity(0))
    base = guessed_topology(None, ranks)[1]
    if flags.where == "links":
        cluster = Cluster(ranks := 8, RATE_BITS_PER_S)
        cluster.build()
        base = Path(__file__).with_name("base.toml").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        CONFIGURATION.save_pretrained(folder)
        Path(folder, "base.toml").write_text(base, encoding="utf-8")
        try:
            run_ranks(cluster, ranks, lambda: serve(Path(folder)))
        except subprocess.CalledProcessError:
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
