#!/usr/bin/env python3
"""Tests the simulator against real MPI or PyTorch ranks on a slow network inside this machine.

Steps: `probe` times the links and kernels, `run` times the algorithms, and `compare` calibrates on
the probe alone and sets predictions beside the runs. Exits with 1 if they miss the targets.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from comparison import compare, report, report_lead, report_own_lead
from network import MAX_HOSTS, Cluster, enter_sandbox

BUILD = Path(__file__).resolve().parents[2] / "build"
STEPS = ("probe", "run", "compare")
RATE_BITS_PER_S = 25_000_000
# So little to compute that the ranks, which share a few cores, hardly compete for them.
SHAPE = ("--backend", "cpu", "--heads", "16", "--head-dim", "64")
TOKENS = 288  # even shards on 4, 9 and 16 ranks
# Web text to scale: three documents have 41% of the 1,024 tokens, and 165 others the rest.
SHORT = (1, 2, 1, 4, 1, 8, 2, 1, 3, 5)
PACK = (*SHORT * 4, 192, 40, *SHORT * 4, 160, 28, *SHORT * 4, 72, 24, *SHORT * 4, 16, 44)


def rank_counts(text: str) -> list[int]:
    counts = [int(part) for part in text.split(",")]
    if not all(2 <= count <= MAX_HOSTS for count in counts):
        raise argparse.ArgumentTypeError(f"each count must be 2 to {MAX_HOSTS}")
    return counts


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("steps", nargs="*", metavar="STEP", default=STEPS, help="default: probe run compare")
    add_variant = parser.add_mutually_exclusive_group().add_argument
    add_variant(
        "--torch", action="store_true", help="run attn2d.torch on gloo, and PyTorch's own ring"
    )
    add_variant("--packed", action="store_true", help="run a pack of documents in place of one")
    add_variant("--cached", action="store_true", help="run new tokens on as long a KV cache")
    add("--out", type=Path, help="folder of records and results (default: in build/testbed)")
    add("--bin", type=Path, default=BUILD / "bin", help="folder of attn2drun and attn2dsim")
    add("--ranks", type=rank_counts, help="default: 4,9,16, or 16 with one of the three above")
    add("--algorithm", help="as attn2drun takes it; default: all, and the grid alone")
    add("--iterations", type=int, default=3, help="timed runs of each, after one warm-up")
    arguments = parser.parse_args()
    variant = next((name for name in ("torch", "packed", "cached") if getattr(arguments, name)), "")
    rivals = "ring-zigzag,ring-queries,tree" if arguments.cached else "all"
    arguments.algorithm = arguments.algorithm or f"{rivals},attn2d-plus:ulysses=1"
    arguments.out = arguments.out or BUILD / "testbed" / variant
    arguments.ranks = arguments.ranks or ([16] if variant else [4, 9, 16])
    for step in arguments.steps:
        if step not in STEPS:
            parser.error(f"unknown step '{step}'; the steps are {', '.join(STEPS)}")
    runner = "attn2dsim" if arguments.torch else "attn2drun"
    needed = {"attn2dsim" if step == "compare" else runner for step in arguments.steps}
    for program in sorted(needed):
        if not (arguments.bin / program).is_file():
            parser.error(f"{arguments.bin / program} is missing; build it, or give --bin")
    return arguments


def measure(arguments: argparse.Namespace) -> None:
    enter_sandbox(*(() if arguments.torch else ("mpirun",)))
    out: Path = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    flags = [*SHAPE, "--iterations", str(arguments.iterations)]
    cluster = Cluster(max(arguments.ranks), RATE_BITS_PER_S)
    cluster.build()

    def launch(ranks: int, line: list[str]) -> None:
        if arguments.torch:
            sys.path.append(str(Path(__file__).resolve().parents[1]))  # for PyTorch's own ring
            from torch_ranks import run_command  # nothing else needs PyTorch

            run_command(cluster, ranks, line)
        else:
            program = str(arguments.bin.resolve() / "attn2drun")
            cluster.mpirun(ranks, [program, *line, "--threads", "1"])

    if "probe" in arguments.steps:
        launch(cluster.hosts, ["probe", *flags, "--out", str(out / "probe.json")])
    if "run" in arguments.steps:
        run = ["time" if arguments.torch else "--check", *flags]
        run += (
            ["--documents", ",".join(map(str, PACK))]
            if arguments.packed
            else ["--seq", str(TOKENS)]
        )
        run += ["--cached", str(TOKENS)] if arguments.cached else []
        run += ["--algorithm", arguments.algorithm]
        for ranks in arguments.ranks:
            launch(ranks, [*run, "--record", str(out / f"runs-{ranks}.json")])


def main() -> int:
    arguments = parse_arguments()
    try:
        if {"probe", "run"} & set(arguments.steps):
            measure(arguments)
        if "compare" in arguments.steps:
            rows = compare(arguments.bin / "attn2dsim", arguments.out)
            met = [report(rows), not arguments.torch or report_lead(rows, arguments.out)]
            met.append(not arguments.packed or report_own_lead(rows, "attn2d-packed", 1.5))
            met.append(not arguments.cached or report_own_lead(rows, "attn2d-plus", 1.15))
            return 0 if all(met) else 1
    except subprocess.CalledProcessError as error:
        print(f"testbed: {error.cmd[0]} failed with status {error.returncode}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
