"""No use of memory is unordered: by PyTorch's stream sanitizer, or without a GPU by a model."""

import contextlib
import importlib
import shutil
from unittest import mock

from attn2d.torch import replay

from gpu_proof.accuracy import error_ratios, prove
from gpu_proof.attn2drun import check
from gpu_proof.faults import missing_wait
from gpu_proof.order import RANKS, runs_named
from gpu_proof.proof import Proof
from gpu_proof.stream_model import ModelGpu, watched_inside_attention

PLANTED = "a planted missing wait is noticed"


def on_the_model(proof: Proof) -> None:
    runs = runs_named(proof, "modelled streams")
    gpu = ModelGpu()
    with gpu.installed():
        prove(proof, runs, RANKS, gpu.watching)
    proof.add("modelled streams", passed=not gpu.faults, error=", ".join(sorted(gpu.faults)))
    gpu = ModelGpu()
    with missing_wait(), gpu.installed():
        error_ratios(runs[:1], RANKS, lambda *_: None, gpu.watching)
    proof.add(PLANTED, passed="race" in gpu.faults)


def on_a_gpu(proof: Proof) -> None:
    sanitizer = importlib.import_module("torch.cuda._sanitizer")

    def watcher() -> contextlib.AbstractContextManager[object]:
        return sanitizer.cuda_sanitizer.dispatch  # type: ignore[no-any-return]

    runs = runs_named(proof, "PyTorch's sanitizer")
    # It cannot see Triton's launches, so PyTorch's own operators do the same steps.
    with (
        mock.patch.object(replay, "has_triton", lambda _: False),
        watched_inside_attention(watcher),
    ):
        prove(proof, runs, RANKS, watcher)
        noticed = False
        with proof.trying(PLANTED), missing_wait():
            try:
                error_ratios(runs[:1], RANKS, lambda *_: None, watcher)
            except sanitizer.CUDASanitizerErrors:
                noticed = True
            proof.add(PLANTED, passed=noticed)


def run(proof: Proof) -> None:
    (on_a_gpu if proof.on_gpu else on_the_model)(proof)
    program = shutil.which("compute-sanitizer") if proof.on_gpu else None
    if program is None:
        proof.add("compute-sanitizer", skipped="it needs a GPU, and to be on the PATH")
        return
    for tool in ("memcheck", "racecheck"):
        wrapper = [program, f"--tool={tool}", "--error-exitcode=1", "--log-file=/dev/stderr"]
        check(proof, tool, "--ranks 2 --kernels attn2d --seq 261 --heads 2", wrapper)
