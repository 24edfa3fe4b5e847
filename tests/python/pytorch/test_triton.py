"""The Triton kernels without a GPU: in the interpreter, and through the compiler."""

import os
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import pytest
from attn2d import _core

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
    from attn2d.torch.replay import fused
    from triton.backends.compiler import GPUTarget

    def ptx_of(kernel, types, **constants):
        constants["vectors"] = fused.vectors_per_program(constants["dim"])
        signature = dict(zip(kernel.arg_names, types, strict=False))
        source = triton.compiler.ASTSource(
            kernel, signature | dict.fromkeys(constants, "constexpr"), constants
        )
        compiled = triton.compile(source, GPUTarget("cuda", capability, 32))
        assert compiled.asm["cubin"]
        return compiled.asm["ptx"]

    types = ("*i64", "*i32", "i32", "i32", "fp32", ("i64",) * _core.MOST_ADDRESSES)
    for dim, merges in ((128, True), (192, False), (1, False)):
        bf16 = triton.language.bfloat16
        ptx = ptx_of(fused.combine_kernel, types, narrow=bf16, dim=dim, merges=merges)
        assert dim == 1 or "ld.global.b16" not in ptx  # it loads several elements at once
    for makes_o in (False, True):
        ptx_of(fused.delta_kernel, ("*bf16", "*bf16", "*fp32", "i32"), dim=128, makes_o=makes_o)
