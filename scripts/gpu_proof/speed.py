"""One rank at a time with its transfers skipped, beside one plain call and PyTorch's own ring.

R = ranks x the slowest rank's time / the time of one call on the whole sequence.
"""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass

from attn2d.torch.commands import parse_arguments
from attn2d.torch.commands.job import Job
from attn2d.torch.commands.timing import time_passes
from attn2d.torch.one_device import LoneRank

from gpu_proof.attn2drun import attn2drun
from gpu_proof.proof import Proof, one_plain_call
from gpu_proof.pytorch_ring import PyTorchRing, as_lone_rank

HEADS = {"heads": 32, "kv_heads": 8, "head_dim": 128}
HEAD_FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in HEADS.items()]
MOST_RANKS_TIMED = 8
MOST_EXECUTOR_GAP = 0.1


@dataclass(frozen=True)
class Size:
    seq: int
    ranks: int
    most_ratio: float = 1  # the target for R

    def __str__(self) -> str:
        return f"{self.seq} tokens on {self.ranks}"


def sizes(proof: Proof) -> list[Size]:
    if not proof.on_gpu:
        return [Size(256, 1, 1.02), Size(256, 4, 1.15)]
    return [
        Size(32768, 1, 1.02),
        Size(131072, 8, 1.05),
        Size(32768, 8, 1.15),
        Size(131072, 64, 1.35),
    ]


@contextlib.contextmanager
def lone_job(proof: Proof, size: Size, rank: int) -> Iterator[Job]:
    flags = [*HEAD_FLAGS, f"--seq={size.seq}", f"--topology={proof.topology()}"]
    with LoneRank(rank, size.ranks) as group:
        yield Job(group, proof.device, parse_arguments(["time", *flags]))


def _sampled(ranks: int, most: int) -> list[int]:
    """Evenly spread, with the first and the last."""
    return sorted({round(i * (ranks - 1) / (most - 1)) for i in range(most)})


def _our_seconds(proof: Proof, size: Size, spec: str) -> tuple[float, int, str]:
    """The slowest rank's time, that rank, and the resolved spec."""
    slowest = (0.0, 0)
    for rank in _sampled(size.ranks, MOST_RANKS_TIMED if proof.on_gpu else 2):
        with lone_job(proof, size, rank) as job:
            plan = job.plan(spec)
            spec = plan.algorithm  # "auto" searches once
            times = time_passes(job, len(plan.positions), plan.attention)
        slowest = max(slowest, (times["attention_s"], rank))
    return *slowest, spec


def _beside_attn2drun(proof: Proof, size: Size, spec: str, rank: int, torch_s: float) -> None:
    flags = [f"--seq={size.seq}", f"--ranks={size.ranks}", f"--rank={rank}", f"--algorithm={spec}"]
    done = attn2drun(proof, [*HEAD_FLAGS, *flags])
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    report = json.loads(done.stdout)
    over_torch = report["results"][0]["attention_s"] / torch_s
    proof.add(
        f"{size}: {spec} in attn2drun",
        met=proof.timed_target(abs(over_torch - 1) <= MOST_EXECUTOR_GAP),
        **{"kernels": report["kernels"], "over_torch": over_torch},
    )


def _pytorch_seconds(proof: Proof, size: Size) -> float:
    seconds = []
    for rank in _sampled(size.ranks, 2):
        with lone_job(proof, size, rank) as job, as_lone_rank(rank, size.ranks):
            times = time_passes(job, size.seq // size.ranks, PyTorchRing.apply)
        seconds.append(float(times["attention_s"]))
    return max(seconds)


def run(proof: Proof) -> None:
    for size in sizes(proof):
        peer_s = None
        if size.ranks > 1:
            try:
                peer_s = _pytorch_seconds(proof, size)
            except Exception as error:  # a fault of PyTorch's is none of ours
                proof.add(f"{size}: PyTorch's ring", skipped=f"{type(error).__name__}: {error}")
        with proof.trying(str(size)):
            with lone_job(proof, size, 0) as job:
                whole_s = time_passes(job, size.seq, one_plain_call)["attention_s"]
            for name in ("ring-zigzag", "auto")[: size.ranks]:
                rank_s, rank, spec = _our_seconds(proof, size, name)
                ratio = size.ranks * rank_s / whole_s
                proof.add(
                    f"{size}: {name}",
                    met=proof.timed_target(ratio <= size.most_ratio),
                    **{"seq": size.seq, "ranks": size.ranks, "algorithm": spec},
                    **{"kernels": job.kernels.leader().name, "dtype": job.workload["dtype"]},
                    **{"rank_s": rank_s, "one_call_s": whole_s, "pytorch_ring_s": peer_s},
                    **{"ratio": ratio, "most_ratio": size.most_ratio},
                )
                with proof.trying(f"{size}: {spec} in attn2drun"):
                    _beside_attn2drun(proof, size, spec, rank, rank_s)
