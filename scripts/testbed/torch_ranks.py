"""The test bed's ranks under PyTorch: attn2d.torch on gloo, beside PyTorch's own ring attention."""

import json
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist
from attn2d.torch import commands
from attn2d.torch.commands.job import Job
from attn2d.torch.commands.timing import time_passes
from gloo_ranks import run_ranks
from gpu_proof.pytorch_ring import PyTorchRing, ring
from network import Cluster


def time_pytorch_ring(job: Job, out: Path) -> None:
    """In both of its ways of moving keys, after checking that it computes what we do."""
    plan = job.plan("ring-zigzag")
    tokens = len(plan.positions)
    *qkv, d_o = (job.random(1, tokens, *shape).requires_grad_() for shape in job.head_shapes())
    expected = torch.autograd.grad(plan.attention(qkv[0], qkv[1], qkv[2]), qkv, d_o)
    times = {}
    for method in ring._RotateMethod:
        ring._cp_options.rotate_method = method
        torch.testing.assert_close(torch.autograd.grad(PyTorchRing.apply(*qkv), qkv, d_o), expected)
        times[method.name.lower()] = time_passes(job, tokens, PyTorchRing.apply)
    if job.rank == 0:
        out.write_text(json.dumps(times, indent=2) + "\n", encoding="utf-8")


def serve(line: Sequence[str]) -> None:
    group, device = dist.group.WORLD, torch.device("cpu")
    assert group is not None
    arguments = commands.parse_arguments(line)
    if status := commands.run(arguments, group, device):
        raise SystemExit(status)
    if arguments.command == "time":
        out = arguments.out.with_name(f"pytorch-ring-{group.size()}.json")
        time_pytorch_ring(Job(group, device, arguments), out)
    dist.barrier()


def run_command(cluster: Cluster, ranks: int, line: Sequence[str]) -> None:
    run_ranks(cluster, ranks, lambda: serve(line))
