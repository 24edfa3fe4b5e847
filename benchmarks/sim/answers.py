#!/usr/bin/env python3
"""How long attn2dsim's answers take by the wall clock, in units that leave the machine out.

The unit is the README's first command at the first release, which is built into the build folder.
"""

import argparse
import json
import os
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
FIRST_RELEASE = "3bbe727"
FIRST_COMMAND = "--topology ethernet64 --model 175B"
PLAN = "plan --topology dgx-h100 --model llama-3.1-405b --batch 128 --gpus"
LARGE_JOB = "--ranks 16384 --seq 1M --heads 96 --head-dim 128 --format json"
REFUSED = 2  # exit status


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest process


def first_release(build: Path) -> Path:
    folder = build / "first-release"
    program = folder / "build" / "bin" / "attn2dsim"
    if not program.exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for words in ("--preset release -DATTN2D_CUDA=OFF", "--build build --target attn2dsim"):
            subprocess.run(["cmake", *words.split()], cwd=folder, check=True)
    return program


def cost_of(program: Path, flags: str) -> Cost | None:
    """None for a workload that the algorithm refuses."""
    start = time.perf_counter()
    quiet = subprocess.DEVNULL
    with subprocess.Popen([program, *flags.split()], stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, REFUSED):
        raise SystemExit(f"{program} {flags} failed")
    cost = Cost(time.perf_counter() - start, 1024 * usage.ru_maxrss)
    return cost if process.returncode == 0 else None


def best_of(rounds: int, program: Path, flags: str) -> Cost:
    return min(filter(None, (cost_of(program, flags) for _ in range(rounds))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=ROOT / "build")
    parser.add_argument("--topologies", default="ethernet64,dgx-h100,fat-tree,dragonfly,torus")
    parser.add_argument("--algorithms", help="default: all")
    arguments = parser.parse_args()
    program = arguments.build / "bin" / "attn2dsim"
    unit_s = best_of(5, first_release(arguments.build), FIRST_COMMAND).seconds
    print(f"The unit is {unit_s:.2f} s")

    def show(label: str, cost: Cost | None) -> None:
        if cost:
            figures = f"{cost.seconds / unit_s:6.1f} units {cost.peak_bytes / 2**20:5.0f} MiB"
            print(figures, label, flush=True)

    for flags in (FIRST_COMMAND, f"{PLAN} 64", f"{PLAN} 16384"):
        show(flags, best_of(2, program, flags))
    listed = json.loads(subprocess.check_output([program, "list", "--format", "json"]))["results"]
    names = ",".join(entry["name"] for entry in listed if entry["kind"] == "algorithm")
    for topology in arguments.topologies.split(","):
        for kv_heads in (96, 12):
            for name in (arguments.algorithms or names).split(","):
                flags = f"--topology {topology} --kv-heads {kv_heads} --algorithm {name}"
                flags += " --pass forward" if name in ("tree", "ring-queries") else ""
                show(flags, cost_of(program, f"{LARGE_JOB} {flags}"))


if __name__ == "__main__":
    main()
