"""The test bed's ranks under PyTorch: attn2d.torch on gloo, beside PyTorch's own ring attention."""

import json
import multiprocessing
import os
import subprocess
from collections.abc import Sequence
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist
from attn2d.torch import commands
from attn2d.torch.commands.job import Job
from attn2d.torch.commands.timing import time_passes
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


def serve(cluster: Cluster, rank: int, ranks: int, line: Sequence[str]) -> None:
    cluster.enter_host(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "nic"
    torch.set_num_threads(1)
    # A woken gloo thread would preempt the holder of its lock, and spin for a whole time slice.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    # Meeting through a file, the ranks need no name lookups.
    store = dist.FileStore(f"/run/torch-{line[0]}-{ranks}", ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    group, device = dist.group.WORLD, torch.device("cpu")
    assert group is not None
    arguments = commands.parse_arguments(line)
    if status := commands.run(arguments, group, device):
        raise SystemExit(status)
    if arguments.command == "time":
        out = arguments.out.with_name(f"pytorch-ring-{ranks}.json")
        time_pytorch_ring(Job(group, device, arguments), out)
    dist.barrier()


def run_command(cluster: Cluster, ranks: int, line: Sequence[str]) -> None:
    """One rank on each of the first hosts. They are forked, so that torch is imported once."""
    fork = multiprocessing.get_context("fork")
    running = [
        fork.Process(target=serve, args=(cluster, rank, ranks, line), daemon=True)
        for rank in range(ranks)
    ]
    for process in running:
        process.start()
    while running:
        wait([process.sentinel for process in running])
        if status := next((process.exitcode for process in running if process.exitcode), 0):
            raise subprocess.CalledProcessError(status, ["a rank"])
        running = [process for process in running if process.exitcode != 0]
