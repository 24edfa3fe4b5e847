#!/usr/bin/env python3
"""Times the CPU attention kernels against PyTorch and against the cores' FMA peak.

The contenders take turns, round after round, and each keeps its best time: on a shared machine
interference only ever adds time. One thread is timed by the CPU time that it gets; two threads by
the wall clock, so they need idle cores. PyTorch is installed into a virtual environment at first.
"""

import argparse
import importlib
import json
import os
import re
import subprocess
import sys
import time
import venv
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

TOKENS = 4096
CACHED_TOKENS = 1 << 17


@dataclass(frozen=True)
class Case:
    """One of the benchmarks that attention.cpp registers."""

    mode: str
    mask: str = "causal"
    heads: int = 8
    dim: int = 128
    dtype: str = "fp32"
    tokens: str = "contiguous"
    threads: int = 1
    kv_heads: int | None = None

    @property
    def name(self) -> str:
        heads = f"{self.heads}on{self.kv_heads}" if self.kv_heads else self.heads
        shape = f"{self.mask}/{heads}x{self.dim}/{self.dtype}/{self.tokens}"
        return f"{self.mode}/{shape}/threads:{self.threads}"


MODES = ("forward", "train")
AGAINST_PYTORCH = [
    Case(mode, mask, dim=dim) for mask in ("causal", "full") for dim in (128, 64) for mode in MODES
] + [
    Case("decode"),
    Case("decode", kv_heads=2),
    Case("decode", kv_heads=2, dtype="bf16"),
    Case("decode", kv_heads=1, threads=2),
]
# A label, a case, and the case whose time it is divided by.
AGAINST_OURSELVES = [
    pair
    for base in map(Case, MODES)
    for pair in (
        ("cyclic / contiguous", replace(base, tokens="cyclic"), base),
        ("bf16 / fp32", replace(base, dtype="bf16"), base),
        ("one thread / two", base, replace(base, threads=2)),
        ("one thread / two, one head", replace(base, heads=1), replace(base, heads=1, threads=2)),
    )
]


class Best:
    """The best figures so far, by benchmark name."""

    def __init__(self, program: Path) -> None:
        self.program = program
        self.seconds: dict[str, float] = defaultdict(lambda: float("inf"))
        self.flops_per_s: dict[str, float] = defaultdict(float)
        self.pytorch_seconds: dict[str, float] = defaultdict(lambda: float("inf"))
        self.instruction_set = ""

    def time_ours(self, name: str) -> None:
        command = [
            str(self.program),
            f"--benchmark_filter=^{name}/",
            "--benchmark_min_time=0",
            "--benchmark_format=json",
        ]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        (result,) = json.loads(output)["benchmarks"]
        wall_seconds = result["real_time"] / 1e3
        seconds = result["cpu_time"] / 1e3 if name.endswith("threads:1") else wall_seconds
        flops = result["flops"] * wall_seconds
        self.seconds[name] = min(self.seconds[name], seconds)
        self.flops_per_s[name] = max(self.flops_per_s[name], flops / seconds)
        self.instruction_set = result.get("label", self.instruction_set)

    def time_pytorch(self, case: Case) -> None:
        torch = importlib.import_module("torch")
        torch.set_num_threads(case.threads)
        training = case.mode == "train"
        decodes = case.mode == "decode"
        options = {"dtype": {"fp32": torch.float32, "bf16": torch.bfloat16}[case.dtype]}
        q_shape = (1, case.heads, 1 if decodes else TOKENS, case.dim)
        k_shape = (
            1,
            case.kv_heads or case.heads,
            CACHED_TOKENS + 1 if decodes else TOKENS,
            case.dim,
        )
        q, k, v = (
            torch.randn(shape, requires_grad=training, **options)
            for shape in (q_shape, k_shape, k_shape)
        )
        d_o = torch.randn(q_shape)
        attend = torch.nn.functional.scaled_dot_product_attention
        clock = time.process_time if case.threads == 1 else time.perf_counter
        start = clock()
        o = attend(
            q, k, v, is_causal=case.mask == "causal" and not decodes, enable_gqa=bool(case.kv_heads)
        )
        if training:
            torch.autograd.grad(o, (q, k, v), d_o)
        elapsed = clock() - start
        self.pytorch_seconds[case.name] = min(self.pytorch_seconds[case.name], elapsed)


def report(best: Best, rivalled: list[Case], pairs: list[tuple[str, Case, Case]]) -> None:
    peak = best.flops_per_s["fma_peak/threads:1"]
    version = importlib.import_module("torch").__version__
    print(f"{best.instruction_set}, PyTorch {version}, {TOKENS} tokens, or {CACHED_TOKENS} cached")
    print(f"FMA peak: {peak / 1e9:.1f} GFLOP/s")
    if two_thread_peak := best.flops_per_s["fma_peak/threads:2"]:
        print(f"FMA peak of two threads: {two_thread_peak / peak:.2f} times that")
    print(f"\n{'':46}{'ours ms':>8}{'PyTorch ms':>12}{'speed-up':>10}{'GFLOP/s':>9}{'of peak':>9}")
    for case in rivalled:
        ours, theirs = best.seconds[case.name], best.pytorch_seconds[case.name]
        rate = best.flops_per_s[case.name]
        print(
            f"{case.name:46}{ours * 1e3:8.0f}{theirs * 1e3:12.0f}{theirs / ours:9.2f}x"
            f"{rate / 1e9:9.1f}{rate / peak:9.0%}"
        )
    print("\nRatios of our times")
    for label, case, base in pairs:
        print(f"{case.mode:9}{label:28}{best.seconds[case.name] / best.seconds[base.name]:5.2f}")


def enter_environment(folder: Path) -> None:
    """Runs this script again in a virtual environment that has PyTorch."""
    if Path(sys.prefix).resolve() == folder.resolve():
        return
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "torch", "numpy"], check=True)
    os.execv(python, [str(python), *sys.argv])


def pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"), help="the build folder")
    parser.add_argument("--venv", type=Path, help="default: BUILD/pytorch-venv (several GB)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", type=pattern, default="", help="a pattern for case names")
    options = parser.parse_args()
    program = options.build / "benchmarks" / "kernels_benchmark"
    if not program.exists():
        parser.error(f"{program} is missing: configure with -DATTN2D_BENCHMARKS=ON and build")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    def wanted(*cases: Case) -> bool:
        return all(options.only.search(case.name) for case in cases)

    rivalled = [case for case in AGAINST_PYTORCH if wanted(case)]
    pairs = [pair for pair in AGAINST_OURSELVES if wanted(*pair[1:])]
    cases = dict.fromkeys([*rivalled, *(case for pair in pairs for case in pair[1:])])
    if not cases:
        parser.error(f"--only matches no comparison; names look like {AGAINST_PYTORCH[0].name}")
    enter_environment(options.venv or options.build / "pytorch-venv")
    best = Best(program)
    for index in range(options.rounds):
        print(f"round {index + 1} of {options.rounds}", file=sys.stderr)
        for case in cases:
            # Sampled often, since a peak that is too low would flatter the kernels.
            best.time_ours(f"fma_peak/threads:{case.threads}")
            best.time_ours(case.name)
            if case in rivalled:
                best.time_pytorch(case)
    report(best, rivalled, pairs)


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: {error}")
