"""attn2drun on its own kernels and on cuDNN, by its own check against float64."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from attn2d.programs import path_of

from gpu_proof.accuracy import GRID
from gpu_proof.proof import Proof


def attn2drun(
    proof: Proof, flags: Sequence[str], wrapper: Sequence[str] = ()
) -> subprocess.CompletedProcess[str]:
    # A machine with only PyTorch has NCCL, cuBLAS and cuDNN among its packages.
    libraries = [*Path(torch.__file__).parents[1].glob("nvidia/*/lib")]
    path = os.pathsep.join(filter(None, [os.environ.get("LD_LIBRARY_PATH"), *map(str, libraries)]))
    line = [f"--backend={proof.device.type}", "--dtype=bf16", "--format=json", *flags]
    done = subprocess.run(
        [*wrapper, path_of("attn2drun"), *line],
        env=os.environ | {"LD_LIBRARY_PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    print(done.stderr, file=sys.stderr)
    return done


def check(proof: Proof, name: str, flags: str, wrapper: Sequence[str] = ()) -> None:
    done = attn2drun(proof, ["--head-dim=128", "--check", *flags.split()], wrapper)
    if "has no CUDA back end" in done.stderr:
        proof.add(name, skipped="this attn2drun was built without nvcc")
        return
    add_checks(proof, name, done.stdout, done.returncode, done.stderr)


def add_checks(proof: Proof, name: str, report: str, status: int, notes: str) -> None:
    """From the JSON of attn2drun --check, or of attn2d.torch's check."""
    for result in json.loads(report)["results"] if report.strip() else ():
        case = f"{name}: {result['algorithm']}"
        if result["feasible"]:
            figures = {field: result[field] for field in ("max_error", "tolerance")}
            proof.add(case, passed=result["check_passed"], **figures)
        elif "for inference" not in result["reason"]:  # those have the forward case
            proof.add(case, passed=False, error=result["reason"])
    if status != 0:
        proof.add(name, passed=False, error=notes.strip()[-500:])


def run(proof: Proof) -> None:
    seq = 1029 if proof.on_gpu else 133
    masks = {
        "causal": f"--seq {seq}",
        "full": f"--seq {seq} --mask full",
        "window": f"--seq {seq} --window {seq // 4}",
        "documents": f"--documents {seq // 3},1,9,{seq // 2}",
        "forward": f"--seq {seq} --pass forward",
    }
    cases = {name: f"--algorithm all --kernels attn2d {flags}" for name, flags in masks.items()}
    if proof.on_gpu:  # with few shapes, since each rank builds a plan for each
        specs = f"ring-zigzag,attn2d-o,attn2d-plus,{GRID}"
        cases["cuDNN"] = f"--algorithm {specs} --kernels cudnn --seq 2048"
    for name, flags in cases.items():
        with proof.trying(name):
            check(proof, name, f"--ranks 8 --heads 8 --kv-heads 2 {flags}")
