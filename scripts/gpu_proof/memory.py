"""A rank's peak of memory in one layer's two passes, beside the planner's figure."""

import attn2d
import torch
from attn2d.torch import ContextParallel
from attn2d.torch.commands.job import Job

from gpu_proof.accuracy import GRID
from gpu_proof.proof import Proof
from gpu_proof.speed import HEADS, Size, lone_job
from gpu_proof.stream_model import ModelGpu

MOST_ERROR = 0.1


def _both_passes(job: Job, plan: ContextParallel) -> None:
    *qkv, d_o = (job.random(1, len(plan.positions), *shape) for shape in job.head_shapes())
    q, k, v = (x.requires_grad_() for x in qkv)
    torch.autograd.grad(plan.attention(q, k, v), qkv, d_o)


def _peak_bytes(proof: Proof, size: Size, spec: str) -> tuple[int, str]:
    """With inputs and results. The first call makes tables, and is left out."""
    with lone_job(proof, size, size.ranks - 1) as job:
        job.dtype = torch.bfloat16
        plan = job.plan(spec)
        _both_passes(job, plan)
        if not proof.on_gpu:
            gpu = ModelGpu()
            with gpu.installed(), gpu.watching():
                _both_passes(job, plan)
            return gpu.peak_bytes, plan.algorithm
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        _both_passes(job, plan)
        # Unlike allocated bytes, these count what waits for another stream before it is reused.
        return int(torch.cuda.memory_stats()["active_bytes.all.peak"]) - before, plan.algorithm


def run(proof: Proof) -> None:
    tokens = 4096 if proof.on_gpu else 16
    size = Size(32 * tokens, 32)
    # In a ring of 32, as many partial results wait as ever may.
    short, long = (_peak_bytes(proof, x, "ring-zigzag")[0] for x in (size, Size(128 * tokens, 128)))
    proof.add(
        "a longer ring takes no more",
        passed=long <= (1 + MOST_ERROR) * short,
        **{"bytes_on_32": short, "bytes_on_128": long},
    )
    for name in ("ring-zigzag", GRID, "usp:ulysses=8"):
        with proof.trying(name):
            peak_bytes, spec = _peak_bytes(proof, size, name)
            question = {"seq": size.seq, "ranks": size.ranks, **HEADS}
            report = attn2d.simulate(
                topology=proof.topology(), algorithm=spec, engine="analytic", **question
            )
            planned_bytes = report.results[0].to_dict()["attention_memory_bytes"]
            ratio = peak_bytes / planned_bytes
            proof.add(
                f"{size}: {spec}",
                met=abs(ratio - 1) <= MOST_ERROR,
                **{"peak_bytes": peak_bytes, "planned_bytes": planned_bytes, "ratio": ratio},
            )
