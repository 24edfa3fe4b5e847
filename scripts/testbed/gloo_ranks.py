"""A PyTorch job on the test bed's hosts."""

import multiprocessing
import os
import subprocess
import tempfile
from collections.abc import Callable
from multiprocessing.connection import wait

import torch
import torch.distributed as dist
from network import Cluster


def run_ranks(cluster: Cluster | None, ranks: int, work: Callable[[], None]) -> None:
    """One on each of the first hosts, or all on this one. Forked, they import torch once."""
    # Meeting through a file, the ranks need no name lookups.
    meeting = f"{tempfile.mkdtemp(dir='/run' if cluster else None)}/store"

    def serve(rank: int) -> None:
        if cluster:
            cluster.enter_host(rank)
        os.environ["GLOO_SOCKET_IFNAME"] = "nic" if cluster else "lo"
        torch.set_num_threads(1)
        # A woken gloo thread would preempt the holder of its lock, and spin for a whole time slice.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        store = dist.FileStore(meeting, ranks)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
        work()

    fork = multiprocessing.get_context("fork")
    running = [fork.Process(target=serve, args=(rank,), daemon=True) for rank in range(ranks)]
    for process in running:
        process.start()
    while running:
        wait([process.sentinel for process in running])
        if status := next((process.exitcode for process in running if process.exitcode), 0):
            raise subprocess.CalledProcessError(status, ["a rank"])
        running = [process for process in running if process.exitcode != 0]
