"""Checks, probes and times attn2d.torch on the ranks that torchrun starts, or on one device."""

import argparse
import contextlib
import io
import math
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist

from attn2d.errors import InputError, RunError
from attn2d.torch.commands.check import check
from attn2d.torch.commands.job import WORKLOAD_FLAGS, Job
from attn2d.torch.commands.probe import probe
from attn2d.torch.commands.timing import time_algorithms
from attn2d.torch.kernels import KERNEL_NAMES
from attn2d.torch.one_device import LoneRank, run_as_threads
from attn2d.torch.peers import Peers

MOST_THREADS = 256
_COMMANDS = {
    "check": (check, "compare outputs and gradients with float64 attention in one process"),
    "probe": (probe, "time transfers and kernels, for `attn2dsim calibrate`"),
    "time": (time_algorithms, "time one layer's attention under each algorithm"),
}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, not '{text}'")
    return int(text)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        value = float(text[:-2]) / 1000 if text.endswith("ms") else float(text.removesuffix("s"))
        if 0 < value < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"expected a time such as 0.1 or 5ms, not '{text}'")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="torchrun -m attn2d.torch", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (_, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        workload = command.add_argument_group("workload, as attn2dsim takes it")
        for flag, (form, takers) in WORKLOAD_FLAGS.items():
            if name in takers:
                workload.add_argument("--" + flag.replace("_", "-"), metavar=form)
        add = command.add_argument
        add("--backend", choices=("cpu", "cuda"), help="default: cuda where there is a GPU")
        add("--kernels", choices=KERNEL_NAMES, default="auto")
        if name != "check":
            add("--iterations", type=_count, default=3, help="timed runs, after one warm-up")
        if name == "probe":
            add("--out", type=Path, required=True, metavar="FILE", help="the record")
            add("--longest", type=_seconds, default=0.1, help="a series ends at this time (0.1 s)")
            continue
        default = "all" if name == "check" else "auto"
        add("--algorithm", default=default, metavar="SPEC,...", help=f"default: {default}")
        add("--topology", metavar="NAME|FILE", help="what the algorithm `auto` plans for")
        add("--format", choices=("table", "json"), default="table")
        if name == "check":
            add("--ranks", type=_count, help="run so many as threads on one device, not torchrun's")
        if name == "time":
            add("--ranks", type=_count, help="time one rank of so many, without its transfers")
            add("--rank", type=int, help="which of --ranks, from 0 (default: the last)")
            add("--record", type=Path, dest="out", metavar="FILE", help="the times, as a record")
    return parser.parse_args(argv)


def run(arguments: argparse.Namespace, group: dist.ProcessGroup, device: torch.device) -> int:
    """The exit status, on every rank. The first rank does the printing."""
    try:
        _COMMANDS[arguments.command][0](Job(group, device, arguments))
    except (InputError, RunError) as error:
        if Peers.of(group).speaks:
            print(f"attn2d.torch: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
    return 0


def run_on_one_device(arguments: argparse.Namespace, device: torch.device) -> int:
    """As `run`, for a job of --ranks."""
    ranks = arguments.ranks
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise InputError("--ranks runs a job in one process; leave it out under torchrun")
    if arguments.command == "check":
        if ranks > MOST_THREADS:
            raise InputError(f"--ranks is {ranks}; one process runs {MOST_THREADS} at most")
        return max(run_as_threads(ranks, device, lambda group: run(arguments, group, device)))
    rank = ranks - 1 if arguments.rank is None else arguments.rank
    if not 0 <= rank < ranks:
        raise InputError(f"--rank is {rank}; it must be from 0 to {ranks - 1}")
    if arguments.out:
        raise InputError("--record needs a real job: with --ranks, no transfer is timed")
    with LoneRank(rank, ranks) as group:
        return run(arguments, group, device)


def _own_device(backend: str | None) -> torch.device:
    device = torch.device("cpu")
    if backend == "cuda" or (backend is None and torch.cuda.is_available()):
        local_rank, gpus = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
        if local_rank >= gpus:
            raise InputError(
                f"local rank {local_rank} has no GPU: PyTorch finds {gpus} on this node; start "
                "fewer ranks a node, or give --backend cpu"
            )
        device = torch.device("cuda", local_rank)
        torch.cuda.set_device(device)
    return device


def _run_in_job(arguments: argparse.Namespace, device: torch.device) -> int:
    if getattr(arguments, "rank", None) is not None:
        raise InputError("--rank needs --ranks")
    transport = "gloo" if device.type == "cpu" else "nccl"
    if "RANK" in os.environ:
        dist.init_process_group(transport)
    else:
        dist.init_process_group(transport, store=dist.HashStore(), rank=0, world_size=1)
    assert dist.group.WORLD is not None
    status = run(arguments, dist.group.WORLD, device)
    if status != 1:  # after a failed run, a rank may be missing
        dist.barrier()
        dist.destroy_process_group()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    if os.environ.get("RANK", "0") == "0":
        arguments = parse_arguments(argv)
    else:
        try:
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                arguments = parse_arguments(argv)
        except SystemExit:
            return 0  # a failure here would have torchrun end rank 0 before it says what is wrong
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no draft is left behind
    try:
        start = run_on_one_device if getattr(arguments, "ranks", None) else _run_in_job
        return start(arguments, _own_device(arguments.backend))
    except InputError as error:
        print(f"attn2d.torch: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
