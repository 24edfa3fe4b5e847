"""The Triton kernels without a GPU: in the interpreter, and through the compiler."""

import math
import os
import subprocess
import sys
import threading
import types
from pathlib import Path
from unittest import mock

import pytest

triton = pytest.importorskip("triton")


def check_in_interpreter():
    """In fp32, since the interpreter truncates to bf16."""
    import torch
    from attention_cases import Case
    from attn2d.torch import replay
    from attn2d.torch.one_device import run_as_threads
    from attn2d.torch.replay import fused

    one_at_a_time, launches = threading.Lock(), set()

    class Interpreted(fused.Fused):
        def delta(self, *arguments):
            with one_at_a_time:
                launches.add(("makes O", arguments[-1]))
                super().delta(*arguments)

        def combine(self, work, *arguments):
            with one_at_a_time:
                launches.add(("merges", work.merges))
                super().combine(work, *arguments)

    plain = Case(24, heads=4, kv_heads=2)
    odd = Case(23, 6, 2, 6, 10, documents=(9, 1, 13), batch=2, sinks=True, padding=((0, 3),))
    half = Case(40, heads=2, kv_heads=1, dtype=torch.float16)
    with (
        mock.patch.object(replay, "has_triton", lambda _: True),
        mock.patch.object(fused, "Fused", Interpreted),
    ):
        for case, ranks, spec in (
            (plain, 4, "attn2d-o:grid=2x2"),
            (odd, 4, "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag:head-chunk=6"),
            (odd, 3, "ulysses"),
            (half, 2, "attn2d-no:grid=1x2"),
            (half, 3, "ring-zigzag"),
        ):

            def work(group, case=case, spec=spec):
                cp = case.plan(group, spec, device="cpu")
                return cp.positions, case.run(cp)

            case.expect_exact(run_as_threads(ranks, torch.device("cpu"), work), spec)
    assert len(launches) == 4


def test_they_are_exact_in_the_interpreter():
    subprocess.run(
        [sys.executable, "-c", "import test_triton; test_triton.check_in_interpreter()"],
        cwd=Path(__file__).parent,
        env=os.environ | {"TRITON_INTERPRET": "1"},
        check=True,
    )


@pytest.mark.parametrize("capability", [90, 100])
def test_they_compile(capability):
    """From the very arguments that a replay launches them with."""
    import torch
    from attn2d.torch.replay import fused
    from triton.backends.compiler import GPUTarget

    gpu = mock.Mock(get_current_target=lambda: GPUTarget("cuda", capability, 32))
    gpu.get_current_device = lambda: capability
    launch, compiled = triton.JITFunction.run, []

    def compile_only(kernel, *arguments, **options):
        compiled.append(launch(kernel, *arguments, **options | {"warmup": True}).asm)

    numbers = torch.zeros(1, 1, 1, 128, dtype=torch.bfloat16)
    memory = types.SimpleNamespace(tensors={0: numbers}, dtype=numbers.dtype)
    kernels = fused.Fused(torch.zeros(1, dtype=torch.int64), torch.zeros(0, dtype=torch.int32))
    sizes = {"most_vectors": 99, "targets": 1, "first_target": 0, "batch": 1, "nothing": -math.inf}
    with (
        mock.patch.object(triton.runtime.driver, "_active", gpu),
        mock.patch.object(triton.JITFunction, "run", compile_only),
    ):
        for dim, merges in ((128, True), (192, False), (1, False)):
            kernels.combine(types.SimpleNamespace(dim=dim, merges=merges, **sizes), [0], memory)
        for makes_o in (False, True):
            kernels.delta(numbers, numbers, torch.zeros(1), makes_o)
    assert len(compiled) == 5 and all(each["cubin"] for each in compiled)
    assert not any("ld.global.b16" in each["ptx"] for each in compiled[:2])  # several at once
